//! Which update to use, and the refusal of one that cannot fit.

use assimilo_model::{Error, Fault, Group, Result, fail};
use rayon::prelude::*;
use serde::Serialize;

use super::blocks::{self, Block, Layout};
use super::state::State;
use super::window::{Readers, Window};
use super::{MemberUpdate, ModelBased, cost};
use crate::shared::monitor::Phase;

/// Above this many sites, the whole window is planned only if the exact update may be used.
const SITES_ALWAYS_PLANNED: usize = 50_000;

/// An H with this many times the entries of C is too dense for factors to pay.
const DENSE_OPERATOR: usize = 8;
const BYTES_PER_OPERATOR_ENTRY: usize = 100;

/// How many blocks are priced.
const BLOCKS_PRICED: usize = 6;

/// `auto` gives up moving least for the square root if that takes more seconds than this, and this
/// many times as long.
const BRIEF: f64 = 1.0;
const MUCH_QUICKER: f64 = 3.0;

pub(super) enum Route {
    Exact,
    Blocks { blocks: Vec<Block>, readers: Box<Readers> },
    SquareRoot,
    Perturbed,
}

/// Seconds on one core, for the updates that were priced and fit in memory.
#[derive(Clone, Copy, Debug, Default, Serialize)]
pub(super) struct Estimates {
    pub exact: Option<f64>,
    pub blocks: Option<f64>,
    pub square_root: Option<f64>,
}

pub(super) struct Plan {
    pub route: Route,
    /// The whole window, if it was planned and its factors fit in memory.
    pub whole: Option<Window>,
    pub estimates: Estimates,
    /// How many observations reach beyond a block that they read.
    pub cut: usize,
}

/// Refuses, from the geometry alone, an update that was asked for and cannot fit.
pub(super) fn check_memory(options: &ModelBased, group: &Group) -> Result<()> {
    let (layout, name, limit) = (Layout::new(options, group), group.name(), options.max_bytes);
    let bytes = |size| Layout { size, ..layout }.bytes(options, group);
    let (what, size) = match options.update {
        MemberUpdate::Exact => ("the exact update".into(), group.size()),
        MemberUpdate::Blocks => (format!("a block of size {}", layout.size), layout.size),
        MemberUpdate::Auto | MemberUpdate::Perturbed | MemberUpdate::SquareRoot => return Ok(()),
    };
    if bytes(size) <= limit as f64 {
        return Ok(());
    }
    // A round size with room to spare, since the estimate is rough.
    let halves = std::iter::successors(Some(size / 2), |size| Some(size / 2));
    let fitting = halves.take_while(|&size| size > 0).find(|&s| 2.0 * bytes(s) <= limit as f64);
    let mend = match fitting {
        Some(size) => format!("update \"blocks\" with block_size {size} would fit"),
        None => "use less overlap and margin, or update \"perturbed\"".into(),
    };
    fail!(
        TooLarge,
        "{what} of group {name} needs about {:.0} bytes, and max_bytes is {limit}; {mend}",
        bytes(size)
    )
}

pub(super) fn plan(state: &State, options: &ModelBased, phase: &Phase) -> Result<Plan> {
    let (n, limits) = (state.members.ncols() as f64, (options.tolerance, options.max_bytes));
    let hopeful = n * state.len() as f64 * cost::LEAST_PER_SITE <= options.max_seconds;
    let allowed =
        |update| options.update == update || options.update == MemberUpdate::Auto && hopeful;
    let mut plan =
        Plan { route: Route::Perturbed, whole: None, estimates: Estimates::default(), cut: 0 };
    if options.update == MemberUpdate::SquareRoot {
        plan.route = Route::SquareRoot;
    }
    let planned = allowed(MemberUpdate::Exact) || state.len() <= SITES_ALWAYS_PLANNED;
    // The transport sees only the members' mean response.
    let needs_own = state.is_curved && options.update == MemberUpdate::Auto;
    if needs_own || !planned && !allowed(MemberUpdate::Blocks) {
        return Ok(plan);
    }
    let asked = matches!(options.update, MemberUpdate::Exact | MemberUpdate::Blocks);
    let most = options.max_bytes as usize / BYTES_PER_OPERATOR_ENTRY;
    let most = if asked { most } else { most.min(DENSE_OPERATOR * state.neighbourhoods.entries()) };
    let readers = match state.response.matrix(most) {
        Some(operator) => Readers::new(state, operator),
        None if asked => return Err(too_large(options)),
        None => return Ok(plan),
    };
    if planned {
        let whole = Window::whole(state, &readers)?;
        plan.estimates.exact = Some(n * cost::transport(&whole, limits)).filter(|s| s.is_finite());
        plan.whole = plan.estimates.exact.map(|_| whole);
        phase.advance(0)?;
    }
    let mut blocks = Vec::new();
    if allowed(MemberUpdate::Blocks) {
        blocks = blocks::partition(state, options)?;
        let mut cut: Vec<_> = blocks.par_iter().flat_map_iter(|b| b.cut(state, &readers)).collect();
        cut.sort_unstable();
        cut.dedup();
        plan.cut = cut.len();
        // One block is the exact update, and blocks that cut observations are a poor substitute.
        if options.update == MemberUpdate::Blocks || blocks.len() > 1 && cut.is_empty() {
            let seconds = n * price(&blocks, state, &readers, limits, phase)?;
            plan.estimates.blocks = Some(seconds).filter(|s| s.is_finite());
        }
    }

    let Estimates { exact, blocks: in_blocks, .. } = plan.estimates;
    let affordable = |seconds: Option<f64>| seconds.filter(|&s| s <= options.max_seconds);
    let (exact, in_blocks) = match options.update {
        MemberUpdate::Auto => (affordable(exact), affordable(in_blocks)),
        MemberUpdate::Exact => (exact, None),
        MemberUpdate::Blocks => (None, in_blocks),
        MemberUpdate::Perturbed | MemberUpdate::SquareRoot => (None, None),
    };
    let quickest = exact.into_iter().chain(in_blocks).reduce(f64::min);
    if let Some(seconds) = quickest.filter(|&s| options.update == MemberUpdate::Auto && s > BRIEF) {
        let own =
            plan.estimates.square_root.insert(n * cost::square_root(state, options.tolerance));
        if MUCH_QUICKER * *own < seconds {
            return Ok(Plan { route: Route::SquareRoot, ..plan });
        }
    }
    plan.route = match (exact, in_blocks, options.update) {
        (Some(exact), other, _) if other.is_none_or(|other| exact <= other) => Route::Exact,
        (_, Some(_), _) => Route::Blocks { blocks, readers: Box::new(readers) },
        (.., MemberUpdate::Auto | MemberUpdate::Perturbed) => Route::Perturbed,
        (.., MemberUpdate::SquareRoot) => Route::SquareRoot,
        _ => return Err(too_large(options)),
    };
    Ok(plan)
}

fn too_large(options: &ModelBased) -> Error {
    let detail = format!(
        "with these observations the update's factors take more than max_bytes, {}; use smaller \
         blocks, or update \"perturbed\", which needs no factors",
        options.max_bytes
    );
    Error::new(Fault::TooLarge, detail)
}

/// One member's seconds in all blocks, from a few that span their sizes and include the largest.
fn price(
    blocks: &[Block],
    state: &State,
    readers: &Readers,
    limits: (f64, u64),
    phase: &Phase,
) -> Result<f64> {
    let mut by_size: Vec<_> = blocks.iter().collect();
    by_size.sort_by_key(|block| std::cmp::Reverse(block.moved.len() + block.around.len()));
    let stratum = |alike: &[&Block]| {
        phase.advance(0)?;
        Ok(alike.len() as f64 * cost::transport(&alike[0].window(state, readers)?, limits))
    };
    let strata = by_size.par_chunks(blocks.len().div_ceil(BLOCKS_PRICED).max(1));
    Ok(strata.map(stratum).collect::<Result<Vec<f64>>>()?.iter().sum())
}
