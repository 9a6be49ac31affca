//! Positions for the sites of a bare graph, at which correlation depends on distance alone.
//!
//! The members say how long each short path is, and the sites are placed so that those lengths
//! hold, as in Sampson and Guttorp (1992), "Nonparametric estimation of nonstationary spatial
//! covariance structure".

mod lengths;

use assimilo_model::{Graph, Points, Result};
use ndarray::Array2;

use self::lengths::{Lengths, Place, advance, power};
use crate::shared::folds::{FOLDS, MIN_MEMBERS};
use crate::shared::monitor::Phase;

/// A smaller graph has too few pairs to pool.
const LEAST_SITES: usize = 100;

/// A graph with a vertex of more neighbours than this is no mesh.
const MOST_NEIGHBOURS: usize = 64;

/// The sweeps of smoothing that are tried.
const SMOOTHINGS: [usize; 6] = [0, 3, 8, 20, 50, 120];

/// Sweeps that settle the number of dimensions, and those that follow.
const SWEEPS: [usize; 2] = [30, 100];

/// A third dimension must cut the stress to this share.
const WORTH_A_DIMENSION: f64 = 0.5;

/// The stress that is tolerated beyond the members' sampling error.
const MOST_STRESS: f64 = 0.06;

/// `None` if no space of up to three dimensions holds the graph. Its `parts` lie side by side.
pub(super) fn positions(
    graph: &Graph,
    parts: &[u32],
    anomalies: &Array2<f32>,
    phase: &Phase,
) -> Result<Option<Points>> {
    let (sites, n) = anomalies.dim();
    let most = (0..sites).map(|site| graph.neighbours(site).len()).max().unwrap_or(0);
    if sites < LEAST_SITES || n < MIN_MEMBERS || most > MOST_NEIGHBOURS {
        return Ok(None);
    }
    let power = power(graph, anomalies);
    let lengths = Lengths::new(graph, anomalies).measured(anomalies, power, 0..FOLDS);
    let mut by_part =
        vec![Vec::<usize>::new(); parts.iter().max().map_or(0, |&last| last as usize + 1)];
    parts.iter().enumerate().for_each(|(site, &part)| by_part[part as usize].push(site));
    let mut solid = lengths.by_landmarks(&by_part, phase)?;
    let mut flat: Vec<Place> = solid.iter().map(|&[x, y, _]| [x, y, 0.0]).collect();
    lengths.relax(&mut flat, SWEEPS[0], phase)?;
    lengths.relax(&mut solid, SWEEPS[0], phase)?;
    let is_solid = lengths.stress(&solid) < WORTH_A_DIMENSION * lengths.stress(&flat);
    let mut places = if is_solid { solid } else { flat };
    lengths.relax(&mut places, SWEEPS[1], phase)?;
    if lengths.stress(&places).total_cmp(&(MOST_STRESS + 4.0 / n as f64)).is_gt() {
        return Ok(None);
    }
    // Half of the members place the sites anew, and the other half say how much smoothing that needs.
    let (mut rough, first) = (places.clone(), lengths.measured(anomalies, power, 0..FOLDS / 2));
    first.relax(&mut rough, SWEEPS[0], phase)?;
    let second = first.measured(anomalies, power, FOLDS / 2..FOLDS);
    let mut best = (f64::INFINITY, 0);
    smooth(graph, &mut rough, SMOOTHINGS[SMOOTHINGS.len() - 1], &mut |sweeps, places| {
        if SMOOTHINGS.contains(&sweeps) {
            let stress = second.stress(places);
            best = if stress < best.0 { (stress, sweeps) } else { best };
        }
        phase.advance(0)
    })?;
    smooth(graph, &mut places, best.1, &mut |_, _| phase.advance(0))?;

    let (mut positions, mut edge) = (Array2::<f64>::zeros((sites, 2 + usize::from(is_solid))), 0.0);
    for sites in &by_part {
        let along = || sites.iter().map(|&site| f64::from(places[site][0]));
        let (low, high) = (along().fold(f64::MAX, f64::min), along().fold(f64::MIN, f64::max));
        for &site in sites {
            positions.row_mut(site).iter_mut().zip(places[site]).for_each(|(to, x)| *to = x.into());
            positions[[site, 0]] += edge - low;
        }
        edge += 2.0 * (high - low) + 1.0;
    }
    let periods = vec![None; positions.ncols()];
    Ok(positions.iter().all(|x| x.is_finite()).then_some(Points { positions, periods }))
}

/// Moves each site of the commonest degree towards the middle of its neighbours, by accelerated
/// descent on their squared distances from there. That takes the members' sampling error out of a
/// regular mesh, and shrinks nothing. `watch` sees the places before the first sweep and after each.
fn smooth(
    graph: &Graph,
    places: &mut [Place],
    sweeps: usize,
    watch: &mut dyn FnMut(usize, &[Place]) -> Result<()>,
) -> Result<()> {
    let mut counts = [0; MOST_NEIGHBOURS + 1];
    (0..places.len()).for_each(|site| counts[graph.neighbours(site).len()] += 1);
    let degree = (1..counts.len()).max_by_key(|&degree| counts[degree]).unwrap_or(1);
    let beyond_neighbours = |values: &[Place], site: usize| {
        let mut left = values[site];
        for &other in graph.neighbours(site) {
            (0..3).for_each(|axis| left[axis] -= values[other as usize][axis] / degree as f32);
        }
        left
    };
    let (mut ahead, mut bends) = (places.to_vec(), vec![[0.0; 3]; places.len()]);
    watch(0, places)?;
    for sweep in 0..sweeps {
        for (site, bend) in bends.iter_mut().enumerate() {
            if graph.neighbours(site).len() == degree {
                *bend = beyond_neighbours(&ahead, site);
            }
        }
        for (site, (place, ahead)) in places.iter_mut().zip(&mut ahead).enumerate() {
            let slope = beyond_neighbours(&bends, site);
            let to = std::array::from_fn(|axis| ahead[axis] - 0.2 * slope[axis]);
            advance(place, ahead, to, sweep);
        }
        watch(sweep + 1, places)?;
    }
    Ok(())
}
