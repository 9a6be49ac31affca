//! Keeps a field's histogram through an iteration, by updating its normal scores.
//!
//! The scores are found once, from the first prior, and carried from round to round: found anew,
//! they would forget what the data had done. Deutsch and Journel (1998), "GSLIB".

mod atoms;
mod scale;
mod shape;
mod table;

use assimilo_model::{Domain, Fitted, Result, Shelf, Vector, fail};
use assimilo_numeric::special::mean_and_std;
use ndarray::{Array2, ArrayViewMut2, Axis, aview1};
use rayon::prelude::*;

use self::atoms::Ranks;
pub(crate) use self::scale::Scale;
pub(crate) use self::shape::Shape;
use self::table::Table;
use crate::shared::field::{Field, Sample, has_geometry};
use crate::shared::monitor::Phase;
use crate::shared::tiled::{TILE, Tiled, tiles};
use crate::shared::transform::{Bounds, Transform};

/// A table is made from about this many values, evenly spread.
const SAMPLED: usize = 1 << 18;

/// Sites share a table if at least this share of their variance is between members, not between sites.
const WITHIN_SITES: f64 = 0.5;

/// The map from scores back to values.
pub(super) enum Histogram {
    Pooled {
        tables: Vec<Table>,
        regions: Vec<u32>,
    },
    BySite {
        /// Each site's `members` in the first prior.
        first: Vector,
        members: usize,
        transform: Transform,
    },
}

impl Histogram {
    /// The histogram and the members' scores, if the `scale` is one of scores.
    pub fn fit<'a>(
        field: &Field<'a>,
        scale: Scale,
        shelf: Option<&dyn Shelf>,
        phase: &Phase,
    ) -> Result<Option<(Self, Sample<'a, f32>)>> {
        if matches!(scale, Scale::AsItIs | Scale::Logarithm) {
            return Ok(None);
        }
        let mut domain = Domain { group: field.group, cells: Vec::new() };
        field.for_each_site(phase, |cell, _| domain.cells.push(cell))?;
        let (shape, regions) = ((domain.len(), field.members()), regions(&domain));
        let values = Tiled::new(shelf, shape, &|sites, mut out| {
            let cells = &domain.cells[sites];
            field.for_sites_among(cells, phase, &mut |at, x| out.row_mut(at).assign(&aview1(x)))
        })?;
        let may_pool = scale != Scale::ScoresBySite && has_geometry(field.group);
        let sampled = may_pool.then(|| by_region(&values, &regions)).transpose()?;
        let sampled = sampled.filter(|sampled| sites_are_alike(sampled, shape.1));
        let Some(sampled) = sampled else {
            let sample = standardised(domain, &values, Array2::zeros(shape), &|_, members, _| {
                Transform::NormalScore.forward(Bounds::default(), members)
            })?;
            let (first, transform) = (values.into_vector()?, scale.by_site());
            return Ok(Some((Self::BySite { first, members: shape.1, transform }, sample)));
        };
        let tables: Vec<_> = sampled.par_iter().map(|own| Table::of(own.values.clone())).collect();
        let around = match tables.iter().any(atoms::are_in) {
            true => atoms::surroundings(&values, &domain, phase)?,
            false => Array2::zeros(shape),
        };
        let ranks = sampled.into_iter().zip(&tables).map(|(own, t)| Ranks::new(t, &own, &around));
        let ranks: Vec<_> = ranks.collect();
        let sample = standardised(domain, &values, around, &|site, members, around| {
            let own = &ranks[regions[site] as usize];
            members.iter_mut().zip(around).for_each(|(x, &around)| *x = own.score(*x, around));
        })?;
        phase.advance(0)?;
        Ok(Some((Self::Pooled { tables, regions }, sample)))
    }

    /// Overwrites the scores of consecutive sites with their values.
    pub fn restore(&self, first_site: usize, mut scores: ArrayViewMut2<f64>) -> Result<()> {
        match self {
            Self::Pooled { tables, regions } => {
                for (mut row, &region) in scores.rows_mut().into_iter().zip(&regions[first_site..])
                {
                    row.mapv_inplace(|score| tables[region as usize].value(score));
                }
            }
            Self::BySite { first, members, transform } => {
                let mut values = vec![0.0; scores.nrows() * members];
                first.read(first_site * members, &mut values)?;
                for (row, first) in scores.rows_mut().into_iter().zip(values.chunks(*members)) {
                    let row = row.into_slice().expect("rows are contiguous");
                    transform.inverse(Bounds::default(), first, row);
                }
            }
        }
        Ok(())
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
            Self::BySite { first, .. } => fitted.put(format!("{prefix}/values"), first.clone()),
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
        let first = fitted.vectors.get(&format!("{prefix}/values"));
        match first.and_then(|first| Some((first.clone(), first.floats::<f64>()?))) {
            Some((first, count)) if count.is_multiple_of(domain.len()) => {
                let members = (count / domain.len().max(1)).max(1);
                Ok(Some(Self::BySite { first, members, transform: scale.by_site() }))
            }
            _ => fail!(Damaged, "part {prefix} of the fitted model has the wrong length"),
        }
    }
}

fn regions(domain: &Domain) -> Vec<u32> {
    domain.regions().unwrap_or_else(|| vec![0; domain.len()])
}

fn count(regions: &[u32]) -> usize {
    regions.iter().max().map_or(0, |&last| last as usize + 1)
}

/// An even sample of a region's sites, and their members one site after another.
#[derive(Default)]
struct Sampled {
    sites: Vec<usize>,
    values: Vec<f64>,
}

fn by_region(values: &Tiled<f64>, regions: &[u32]) -> Result<Vec<Sampled>> {
    let (mut sizes, mut seen) = (vec![0; count(regions)], vec![0_usize; count(regions)]);
    regions.iter().for_each(|&region| sizes[region as usize] += values.dim().1);
    let mut sampled = Vec::from_iter(sizes.iter().map(|_| Sampled::default()));
    for sites in tiles(regions.len()) {
        for (site, members) in sites.clone().zip(values.rows(sites)?.rows()) {
            let region = regions[site] as usize;
            // An odd stride does not keep step with the usual grid's rows.
            if seen[region].is_multiple_of(sizes[region].div_ceil(SAMPLED) | 1) {
                sampled[region].sites.push(site);
                sampled[region].values.extend(members);
            }
            seen[region] += 1;
        }
    }
    Ok(sampled)
}

fn sites_are_alike(sampled: &[Sampled], members: usize) -> bool {
    let squares = |values: &[f64]| mean_and_std(values).1.powi(2) * (values.len() - 1) as f64;
    let within: f64 = sampled.iter().flat_map(|all| all.values.chunks(members)).map(squares).sum();
    within >= WITHIN_SITES * sampled.iter().map(|all| squares(&all.values)).sum::<f64>()
}

/// Overwrites a site's members with their scores, given their surroundings.
type ToScores<'a> = &'a (dyn Fn(usize, &mut [f64], &[f32]) + Sync);

/// The scores' sample, whose anomalies take the place of the surroundings.
fn standardised<'a>(
    domain: Domain<'a>,
    values: &Tiled<f64>,
    mut around: Array2<f32>,
    to_scores: ToScores,
) -> Result<Sample<'a, f32>> {
    let tiles = around.axis_chunks_iter_mut(Axis(0), TILE).into_par_iter().enumerate();
    let moments = tiles.map(|(at, mut tile)| {
        let mut values = values.rows(at * TILE..at * TILE + tile.nrows())?;
        let sites = (at * TILE..).zip(values.rows_mut()).zip(tile.rows_mut());
        let moments = sites.map(|((site, members), out)| {
            let (members, out) = members.into_slice().zip(out.into_slice()).expect("contiguous");
            to_scores(site, members, out);
            // A site whose members all lie beyond the table's last knot has scores with no spread.
            let (mean, std) = mean_and_std(members);
            let std = std.max(1e-6);
            out.iter_mut().zip(&*members).for_each(|(to, x)| *to = ((x - mean) / std) as f32);
            (mean, std)
        });
        Ok(moments.collect())
    });
    let (mean, std) = moments.collect::<Result<Vec<Vec<_>>>>()?.into_iter().flatten().unzip();
    Ok(Sample { domain, mean, std, anomalies: around })
}
