//! Finds the windows' variances: first for all series together, then a little for each.
//!
//! A hundred members cannot weigh fifty windows for one series. But every well depends on its
//! surroundings in much the same way, so a sample of the series sets what each kind of window is
//! worth, and a series departs from that only as far as its own evidence goes.

use std::collections::BTreeMap;

use assimilo_model::Result;
use ndarray::{Array2, ArrayView2, Axis};
use rayon::prelude::*;

use super::atlas::{Around, Kind};
use super::design::Design;
use super::kernel::Kernel;
use super::process::{Evidence, LEAST_NOISE, Usage, Variances};
use crate::engine::sensitivity::series::Components;
use crate::shared::monitor::Phase;

/// The members that weigh the windows. More would cost their cube, and change the weights little.
pub(super) const MOST_MEMBERS: usize = 128;

/// The share of the targets' variance that is taken for noise at first.
const FIRST_NOISE: f64 = 0.1;

/// Scalars start with this many windows' worth of variance between them.
const SCALARS_SHARE: f64 = 4.0;

/// No kind falls below this share of its first variance, from which a series can still revive it.
const LEAST_SHARE: f64 = 1e-3;

/// A component has half a say if it has this share of the first one's variance.
const HALF_A_SAY: f64 = 0.1;

/// The pooled worth counts for 1 degree of freedom in a series with no noise, and for this many more
/// in one that is all noise, whose own evidence is the easier to fool.
const TRUST_PER_NOISE: f64 = 100.0;

/// What each kind of window is worth.
pub(super) type Worth = BTreeMap<Kind, f64>;

/// One series' variances, on their way to the evidence's maximum.
pub(super) struct Tuning {
    kernel: Kernel,
    /// The runs of the design that the kernel keeps.
    pub runs: Vec<usize>,
    kinds: Vec<Kind>,
    targets: Array2<f64>,
    pub variances: Variances,
    /// The factor from the kinds' worth to this series' variances.
    level: f64,
}

impl Tuning {
    /// Kinds that `worth` lacks start with an equal share.
    pub fn new(design: &Design, kinds: Vec<Kind>, worth: &Worth) -> Self {
        let (thinned, runs) = design.thinned(MOST_MEMBERS);
        let kernel = Kernel::new(thinned.as_ref().unwrap_or(design));
        let first = first_worth(&kinds);
        let windows =
            kinds.iter().zip(first).map(|(kind, first)| *worth.get(kind).unwrap_or(&first));
        let variances = Variances { windows: windows.collect(), noise: [FIRST_NOISE; 2] };
        Self { kernel, runs, kinds, targets: Array2::zeros((0, 0)), variances, level: 1.0 }
    }

    /// Sets what is to be explained. Small components have less say, since they hold more of
    /// what is not linear.
    pub fn aim_at(&mut self, components: &Components) {
        let Components { amounts, variances, .. } = components;
        let half = variances.first().map_or(0.0, |first| HALF_A_SAY * first);
        let scales = variances.mapv(|variance| (variance + half).sqrt().recip());
        self.targets = amounts.select(Axis(1), &self.runs) * scales.insert_axis(Axis(1));
    }

    pub fn evidence(&self) -> Option<Evidence> {
        Evidence::new(&self.kernel, &self.variances, self.targets.view())
    }

    pub fn thin(&self, targets: ArrayView2<f64>) -> Array2<f64> {
        targets.select(Axis(1), &self.runs)
    }

    fn step_noise(&self) -> f64 {
        if self.runs.len() > self.kernel.members { self.variances.noise[1] } else { 0.0 }
    }

    /// Moves the noise and the overall level, and returns each window's usage net of that level.
    fn measure(&mut self) -> Vec<Usage> {
        let Some(Evidence { windows, noise, .. }) = self.evidence() else {
            self.variances.noise = self.variances.noise.map(|noise| 10.0 * noise);
            return vec![Usage::default(); self.kinds.len()];
        };
        for (variance, usage) in self.variances.noise.iter_mut().zip(noise) {
            *variance = (*variance * usage.ratio()).max(LEAST_NOISE);
        }
        let rise = windows.iter().copied().fold(Usage::default(), Usage::plus).ratio().max(1e-3);
        self.level *= rise;
        self.variances.windows.iter_mut().for_each(|variance| *variance *= rise);
        windows.into_iter().map(|usage| Usage { seen: usage.seen / rise, ..usage }).collect()
    }

    /// Steps by this series' own evidence, against a prior that the kinds' worth is right.
    pub fn refine(&mut self, worth: &Worth, steps: usize) {
        let by_chance = 2.0 + 2.0 * (self.kinds.len() as f64).ln();
        let first = first_worth(&self.kinds);
        for _ in 0..steps {
            let usages = self.measure();
            let trust = 1.0 + TRUST_PER_NOISE * self.variances.noise[0].max(self.step_noise());
            for (at, usage) in usages.into_iter().enumerate() {
                let expected = self.level * worth.get(&self.kinds[at]).unwrap_or(&first[at]);
                let variance = &mut self.variances.windows[at];
                let held = (*variance * usage.seen + trust * expected) / (usage.expected + trust);
                *variance = held.max(*variance * usage.ratio() / by_chance);
            }
        }
    }
}

fn first_worth(kinds: &[Kind]) -> Vec<f64> {
    let is_scalar = |kind: &Kind| matches!(kind.around, Around::Scalar(_));
    let scalars = kinds.iter().filter(|kind| is_scalar(kind)).count() as f64;
    let each = (1.0 - FIRST_NOISE) / (kinds.len() as f64 - (scalars - SCALARS_SHARE).max(0.0));
    let of_scalar = each * (SCALARS_SHARE / scalars).min(1.0);
    kinds.iter().map(|kind| if is_scalar(kind) { of_scalar } else { each }).collect()
}

/// Steps by the evidence of all these series together, and updates what each kind is worth.
pub(super) fn pool(
    sample: &mut [Tuning],
    worth: &mut Worth,
    steps: usize,
    phase: &Phase,
) -> Result<()> {
    let mut least = Worth::new();
    for Tuning { kinds, .. } in sample.iter() {
        for (&kind, first) in kinds.iter().zip(first_worth(kinds)) {
            worth.entry(kind).or_insert(first);
            least.entry(kind).or_insert(LEAST_SHARE * first);
        }
    }
    for step in 0..=steps {
        for Tuning { kinds, variances, level, .. } in sample.iter_mut() {
            variances.windows = kinds.iter().map(|kind| *level * worth[kind]).collect();
        }
        if step == steps {
            break;
        }
        let usages: Vec<_> = sample.par_iter_mut().with_max_len(1).map(Tuning::measure).collect();
        let mut totals = BTreeMap::<Kind, Usage>::new();
        for (tuning, usages) in sample.iter().zip(usages) {
            for (&kind, usage) in tuning.kinds.iter().zip(usages) {
                totals.entry(kind).and_modify(|sum| *sum = sum.plus(usage)).or_insert(usage);
            }
        }
        for (kind, usage) in totals {
            worth.insert(kind, (worth[&kind] * usage.ratio()).max(least[&kind]));
        }
        phase.advance(0)?;
    }
    Ok(())
}
