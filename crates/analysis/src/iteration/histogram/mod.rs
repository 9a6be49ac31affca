//! Keeps a field's histogram through an iteration, by updating its normal scores.
//!
//! The scores are found once, from the first prior, and carried from round to round: found anew,
//! they would forget what the data had done. Deutsch and Journel (1998), "GSLIB".

mod shape;
mod table;

use assimilo_model::{Domain, Fitted, Result, Vector, fail};
use assimilo_numeric::special::{mean_and_std, normal_cdf, normal_quantile};
use assimilo_numeric::stencils::Stencils;
use ndarray::{Array2, ArrayView2, Axis};
use rayon::prelude::*;

pub(crate) use self::shape::Shape;
use self::table::Table;
use crate::prepare::codes;
use crate::shared::field::{Field, Sample, has_geometry};
use crate::shared::linear::Pyramid;
use crate::shared::monitor::Phase;
use crate::shared::transform::{Bounds, Transform};

/// A table is made from about this many values, evenly spread.
const SAMPLED: usize = 1 << 18;

/// Sites share a table if at least this share of their variance is between members, not between sites.
const WITHIN_SITES: f64 = 0.5;

/// What an iteration does to a field, after the field's own transform.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Scale {
    AsItIs,
    Logarithm,
    /// By one histogram for each region, where its sites are alike.
    Scores,
    ScoresBySite,
    /// As `Scores`, for a few values that must stay as they are.
    Codes,
}

const SCALES: [Scale; 5] =
    [Scale::AsItIs, Scale::Logarithm, Scale::Scores, Scale::ScoresBySite, Scale::Codes];

impl Scale {
    /// Takes over a `normal_score` or `discrete` transform, and gives a log-normal field its logarithm. The first
    /// round decides, and only where it `may_choose`; a later one is given what the last `fitted`.
    pub fn choose(field: &mut Field, may_choose: bool, fitted: Option<&Fitted>) -> Result<Self> {
        let by_site = field.transform.take_if(|own| *own == Transform::NormalScore).is_some();
        let discrete = field.transform.take_if(|own| *own == Transform::Discrete).is_some();
        let scale = match fitted {
            Some(fitted) => Self::load(field, by_site, fitted)?,
            None if by_site => Self::ScoresBySite,
            None if discrete => Self::Codes,
            None if !may_choose => Self::AsItIs,
            None if codes::are_in(field)? => Self::Codes,
            None => match Shape::of(field)? {
                Shape::Gaussian => Self::AsItIs,
                Shape::LogNormal if field.transform.is_none() => Self::Logarithm,
                _ => Self::Scores,
            },
        };
        if scale == Self::Logarithm {
            field.transform = Some(Transform::Log);
        }
        Ok(scale)
    }

    fn by_site(self) -> Transform {
        if self == Self::Codes { Transform::Discrete } else { Transform::NormalScore }
    }

    fn name(field: &Field) -> String {
        format!("iteration/groups/{}/scale", field.group.name())
    }

    /// The transform's name is kept too, since the members that are kept are on its scale.
    fn key(self, transform: Option<Transform>) -> Vec<u32> {
        let own = transform.filter(|_| self != Self::Logarithm);
        let name = own.map_or(String::new(), |transform| format!("{transform:?}"));
        [self as u32].into_iter().chain(name.chars().map(u32::from)).collect()
    }

    pub fn save(self, field: &Field, fitted: &mut Fitted) {
        fitted.put(Self::name(field), Vector::U32(self.key(field.transform)));
    }

    fn load(field: &Field, by_site: bool, fitted: &Fitted) -> Result<Self> {
        let kept = fitted.u32s(&Self::name(field)).unwrap_or(&[]);
        let same = |scale: &Self| {
            scale.key(field.transform) == kept
                && (*scale == Self::ScoresBySite) == by_site
                && (*scale != Self::Logarithm || field.transform.is_none())
        };
        match SCALES.into_iter().find(same) {
            Some(scale) => Ok(scale),
            None => fail!(
                MdaConflict,
                "group {} had another role or transform in the last iteration; keep the same, or \
                 start again at iteration 1",
                field.group.name()
            ),
        }
    }
}

/// The map from scores back to values.
pub(super) enum Histogram {
    Pooled {
        tables: Vec<Table>,
        regions: Vec<u32>,
    },
    /// Each site's members in the first prior.
    BySite(Array2<f64>, Transform),
}

impl Histogram {
    /// The histogram and the members' scores, if the `scale` is one of scores.
    pub fn fit<'a>(
        field: &Field<'a>,
        scale: Scale,
        phase: &Phase,
    ) -> Result<Option<(Self, Sample<'a, f32>)>> {
        if matches!(scale, Scale::AsItIs | Scale::Logarithm) {
            return Ok(None);
        }
        let (mut cells, mut values) = (Vec::new(), Vec::new());
        field.for_each_site(phase, |cell, members| {
            cells.push(cell);
            values.extend_from_slice(members);
        })?;
        let mut values =
            Array2::from_shape_vec((cells.len(), field.members()), values).expect("whole rows");
        let domain = Domain { group: field.group, cells };
        let (regions, has_places) = (regions(&domain), has_geometry(field.group));
        let histogram = if scale != Scale::ScoresBySite
            && has_places
            && sites_are_alike(values.view(), &regions)
        {
            let tables = by_region(values.view(), &regions, |_, value| Some(value));
            let tables: Vec<Table> = tables.into_par_iter().map(Table::of).collect();
            to_scores(&mut values, &tables, &regions, &domain, phase)?;
            Self::Pooled { tables, regions }
        } else {
            let histogram = Self::BySite(values.clone(), scale.by_site());
            let rows = values.as_slice_mut().expect("rows").par_chunks_mut(field.members());
            rows.for_each(|row| Transform::NormalScore.forward(Bounds::default(), row));
            histogram
        };
        let moments =
            values.as_slice().expect("rows").chunks_exact(field.members()).map(mean_and_std);
        // A site whose members all lie beyond the table's last knot has scores with no spread.
        let (mean, std): (Vec<f64>, Vec<f64>) =
            moments.map(|(mean, std)| (mean, std.max(1e-6))).unzip();
        let standardised =
            |(site, j): (usize, usize)| ((values[[site, j]] - mean[site]) / std[site]) as f32;
        let anomalies = Array2::from_shape_fn(values.dim(), standardised);
        Ok(Some((histogram, Sample { domain, mean, std, anomalies })))
    }

    /// Overwrites a site's scores with their values.
    pub fn restore(&self, site: usize, members: &mut [f64]) {
        match self {
            Self::Pooled { tables, regions } => {
                let table = &tables[regions[site] as usize];
                members.iter_mut().for_each(|score| *score = table.value(*score));
            }
            Self::BySite(first, transform) => {
                let first = first.row(site).to_slice().expect("rows are contiguous");
                transform.inverse(Bounds::default(), first, members);
            }
        }
    }

    pub fn save(&self, prefix: &str, fitted: &mut Fitted) {
        match self {
            Self::Pooled { tables, regions } => {
                fitted.put(format!("{prefix}/regions"), Vector::U32(regions.clone()));
                for (at, Table { scores, values }) in tables.iter().enumerate() {
                    fitted.put(
                        format!("{prefix}/table/{at}"),
                        Vector::F64([&scores[..], values].concat()),
                    );
                }
            }
            Self::BySite(first, _) => {
                fitted
                    .put(format!("{prefix}/values"), Vector::F64(first.iter().copied().collect()));
            }
        }
    }

    pub fn load(
        prefix: &str,
        scale: Scale,
        domain: &Domain,
        fitted: &Fitted,
    ) -> Result<Option<Self>> {
        if matches!(scale, Scale::AsItIs | Scale::Logarithm) {
            return Ok(None);
        }
        if let Ok(regions) = fitted.u32s(&format!("{prefix}/regions")) {
            let table = |at| {
                let both = fitted.f64s(&format!("{prefix}/table/{at}"))?;
                let (scores, values) = both.split_at(both.len() / 2);
                Ok(Table { scores: scores.to_vec(), values: values.to_vec() })
            };
            let tables = (0..count(regions)).map(table).collect::<Result<_>>()?;
            return Ok(Some(Self::Pooled { tables, regions: regions.to_vec() }));
        }
        let values = fitted.f64s(&format!("{prefix}/values"))?.to_vec();
        match Array2::from_shape_vec((domain.len(), values.len() / domain.len().max(1)), values) {
            Ok(first) => Ok(Some(Self::BySite(first, scale.by_site()))),
            Err(_) => fail!(Damaged, "part {prefix} of the fitted model has the wrong length"),
        }
    }
}

fn regions(domain: &Domain) -> Vec<u32> {
    domain.regions().unwrap_or_else(|| vec![0; domain.len()])
}

fn count(regions: &[u32]) -> usize {
    regions.iter().max().map_or(0, |&last| last as usize + 1)
}

/// For each region, what `pick` makes of the values at an even sample of its sites.
fn by_region<T>(
    values: ArrayView2<f64>,
    regions: &[u32],
    pick: impl Fn((usize, usize), f64) -> Option<T>,
) -> Vec<Vec<T>> {
    let mut sites = vec![Vec::new(); count(regions)];
    regions.iter().enumerate().for_each(|(site, &region)| sites[region as usize].push(site));
    let sample = |sites: Vec<usize>| {
        // An odd stride does not keep step with the usual grid's rows.
        let stride = (sites.len() * values.ncols()).div_ceil(SAMPLED) | 1;
        let entries = sites
            .into_iter()
            .step_by(stride)
            .flat_map(|site| (0..values.ncols()).map(move |j| (site, j)));
        entries.filter_map(|at| pick(at, values[at])).collect()
    };
    sites.into_iter().map(sample).collect()
}

fn sites_are_alike(values: ArrayView2<f64>, regions: &[u32]) -> bool {
    let samples = by_region(values, regions, |_, value| Some(value));
    let squares = |values: &[f64]| mean_and_std(values).1.powi(2) * (values.len() - 1) as f64;
    let within: f64 = samples.iter().flat_map(|all| all.chunks(values.ncols())).map(squares).sum();
    within >= WITHIN_SITES * samples.iter().map(|all| squares(all)).sum::<f64>()
}

/// Cells that share a value are ranked by their surroundings, so that a small update moves a body's
/// edge and leaves its middle alone.
fn to_scores(
    values: &mut Array2<f64>,
    tables: &[Table],
    regions: &[u32],
    domain: &Domain,
    phase: &Phase,
) -> Result<()> {
    let is_atom = |site: usize, value: f64| {
        let (low, high) = tables[regions[site] as usize].scores(value);
        low < high
    };
    let has_atoms =
        tables.iter().any(|table| table.values.windows(2).any(|pair| pair[0] == pair[1]));
    let around = if has_atoms {
        surroundings(values, &Pyramid::of(domain, phase)?)
    } else {
        Array2::zeros((0, 0))
    };
    let mut ranked = by_region(values.view(), regions, |at, value| {
        is_atom(at.0, value).then(|| (value, around[at]))
    });
    ranked.iter_mut().for_each(|pairs| {
        pairs.sort_unstable_by(|a, b| a.0.total_cmp(&b.0).then(a.1.total_cmp(&b.1)))
    });
    values.axis_iter_mut(Axis(0)).into_par_iter().enumerate().for_each(|(site, mut members)| {
        let (table, ranked) = (&tables[regions[site] as usize], &ranked[regions[site] as usize]);
        for (member, value) in members.iter_mut().enumerate() {
            let (low, high) = table.scores(*value);
            *value = if low < high {
                let below = |key: (f64, f64)| ranked.partition_point(|pair| *pair < key) as f64;
                let own = around[[site, member]];
                let (first, last) = (below((*value, f64::MIN)), below((*value, f64::MAX)));
                let rank = 0.5 * (below((*value, own)) + below((*value, own.next_up())));
                let share = (rank - first + 0.5) / (last - first + 1.0);
                normal_quantile(normal_cdf(low) + share * (normal_cdf(high) - normal_cdf(low)))
            } else {
                low
            };
        }
    });
    phase.advance(0)
}

/// Each site's local mean, over the three finest scales of its layer.
fn surroundings(values: &Array2<f64>, pyramid: &Pyramid) -> Array2<f64> {
    fn smoothed(fine: &Array2<f64>, tiers: &[&Stencils]) -> Array2<f64> {
        let Some((tier, coarser)) = tiers.split_first() else { return fine.clone() };
        let mut coarse = Array2::zeros((tier.rows(), fine.ncols()));
        let entries = || (0..tier.rows()).flat_map(|i| tier.row(i).map(move |(j, w)| (w, i, j)));
        entries().for_each(|(w, i, j)| coarse.row_mut(i).scaled_add(w, &fine.row(j)));
        let coarse = smoothed(&coarse, coarser) + &coarse;
        let (mut back, mut total) =
            (Array2::zeros(fine.dim()), Array2::<f64>::zeros((fine.nrows(), 1)));
        for (weight, i, j) in entries() {
            back.row_mut(j).scaled_add(0.5 * weight, &coarse.row(i));
            total[[j, 0]] += weight;
        }
        back / total
    }
    let (mut tiers, mut source) = (Vec::new(), None);
    for (at, tier) in pyramid.tiers.iter().enumerate() {
        if tier.source == source && pyramid.columns != Some(at) && tiers.len() < 3 {
            tiers.push(&tier.weights);
            source = Some(at);
        }
    }
    smoothed(values, &tiers)
}
