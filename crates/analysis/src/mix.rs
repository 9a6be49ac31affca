//! Runs several methods so that they share one update.
//!
//! Each method alone gives its groups the right marginals, but not the right joint with the others'.
//! So they take turns: p(a, b | d) = p(a | d) p(b | a, d). A later method sees the responses with the
//! earlier groups' part taken out, and each member's data with that part's new value taken off.
//! Only a method that moves each member towards data of its own can take such a turn.

use assimilo_model::{Fitted, Mda, Result, Vector, fail};
use ndarray::{Array2, Axis};

use crate::engine::Turn;
use crate::shared::data::Data;
use crate::shared::step::{Step, Update};
use crate::update::Method;

/// Marks a schedule whose methods take turns. One that began without goes on without.
const IN_TURNS: &str = "mix/in_turns";

/// Stochastic `enkf`s share their gain's denominator, and so one update, as they are.
fn is_plain(method: &&Method) -> bool {
    matches!(method, Method::Enkf(_)) && method.algorithm().perturbs()
}

pub(crate) fn takes_turns(methods: &[&Method]) -> bool {
    methods.len() > 1 && !methods.iter().all(is_plain)
}

/// Sorts the methods into their turns. Those that fit the data best through their own H come last.
pub(crate) fn order(methods: &mut [&Method], mda: Option<&Mda>) -> Result<()> {
    methods.sort_by_key(|method| (method.algorithm().perturbs(), !is_plain(method)));
    let [first, second, ..] = methods else { return Ok(()) };
    let (names, advice) =
        ([first.name(), second.name()].join(" and "), "give those groups one method");
    match mda {
        Some(Mda { step: 2.., .. }) => Ok(()),
        Some(Mda { weights, .. }) if weights.len() > 1 && !first.algorithm().perturbs() => fail!(
            InvalidOption,
            "groups with {names} cannot share one update under MDA, where only enif, parametric and \
             the stochastic enkf can be mixed; {advice}"
        ),
        _ if !second.algorithm().perturbs() => fail!(
            InvalidOption,
            "groups with {names} cannot share one update, since at most one method may be \
             model_based, transport_map or the square-root enkf; {advice}"
        ),
        _ => Ok(()),
    }
}

/// Each method's update, with an entry for every field of its step. The `steps` differ only in which
/// fields are `updated`.
pub(crate) fn update<'a>(
    methods: &[&Method],
    steps: &'a [Step<'a>],
    mda: Option<&Mda>,
) -> Result<Vec<Update<'a>>> {
    let began_without =
        steps[0].number > 1 && !steps[0].previous.is_some_and(|kept| kept.has(IN_TURNS));
    if began_without || !takes_turns(methods) {
        return methods
            .iter()
            .zip(steps)
            .map(|(method, step)| method.algorithm().update(step))
            .collect();
    }
    // What the earlier groups' move does to the data counts against the earlier MDA steps' rows too.
    let weights = mda.map_or(&[1.0][..], |mda| &mda.weights[..mda.step]);
    let repeats: f64 = weights.iter().map(|weight| weights[weights.len() - 1] / weight).sum();
    let (turn, mut data) = (Turn::new(&steps[0])?, steps[0].data.clone());
    let (mut open, mut updates) = (Vec::from_iter(0..steps[0].fields.len()), Vec::new());
    for (at, (method, whole)) in methods.iter().zip(steps).enumerate() {
        // The last method's model keeps its usual names, under which it is downloaded.
        let prefix = if at + 1 == methods.len() { String::new() } else { format!("mix/{at}/") };
        let previous = whole.previous.filter(|_| !prefix.is_empty()).map(|all| part(all, &prefix));
        let is_own = |field: usize| whole.fields[field].updated;
        let apart = match method.algorithm().perturbs() {
            true => None,
            false => Some(apart_from_the_rest(method, &data, turn.part(|field| !is_own(field))?)),
        };
        let seen = if methods[..=at].iter().all(is_plain) {
            whole.data
        } else {
            apart.as_ref().unwrap_or(&data)
        };
        let numbered: Vec<_> = open.iter().map(|&field| (field, &whole.fields[field])).collect();
        let fields = numbered.iter().map(|(_, field)| (*field).clone()).collect();
        let step =
            Step { fields, data: seen, previous: previous.as_ref().or(whole.previous), ..*whole };
        let Update { fields: own, details, warnings, fitted } = method.algorithm().update(&step)?;
        let (fields, change) = turn.work_out(&numbered, &own)?;
        drop(own);

        let vectors =
            fitted.vectors.into_iter().map(|(name, vector)| (format!("{prefix}{name}"), vector));
        let mut fitted = Fitted { vectors: vectors.collect() };
        fitted.put(IN_TURNS, Vector::U32(vec![1]));
        updates.push(Update { fields, details, warnings, fitted });
        open.retain(|&field| !is_own(field));
        let before = turn.part(is_own)?;
        data.responses -= &before;
        data.perturbations -= &(before + change * repeats);
    }
    Ok(updates)
}

fn part(all: &Fitted, prefix: &str) -> Fitted {
    let own = all
        .vectors
        .iter()
        .filter_map(|(name, vector)| Some((name.strip_prefix(prefix)?.to_owned(), vector.clone())));
    Fitted { vectors: own.collect() }
}

/// A later turn starts from each member's own draws and groups, which must be independent of what
/// this method makes of that member. So it is given the neighbour's draws, and the neighbour's part
/// of the responses from the `rest` of the groups.
fn apart_from_the_rest<'a>(method: &Method, data: &Data<'a>, rest: Array2<f64>) -> Data<'a> {
    let neighbours = Vec::from_iter((1..rest.ncols()).chain([0]));
    let mut apart = data.clone();
    apart.perturbations.assign(&data.perturbations.select(Axis(1), &neighbours));
    let exchange = rest.select(Axis(1), &neighbours) - rest;
    match method {
        // It learns H from the responses, and reads a member's own only through its innovations.
        Method::ModelBased(_) => apart.perturbations -= &exchange,
        _ => apart.responses += &exchange,
    }
    apart
}
