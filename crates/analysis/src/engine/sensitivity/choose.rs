//! Which learner gets which series.
//!
//! 0. The pixels of a map share one stencil, unless a sample of them is clearly better off without.
//! 1. A series with a location is fitted smoothly around it, unless the locations mislead.
//! 2. One that has none, or that its location does not explain, is fitted smoothly around the
//!    features that it correlates with beyond chance.
//! 3. Where that still leaves much, a sparse regression over all features is tried, which finds
//!    responses that read scattered sites. In a large field it sees only the series' surroundings,
//!    unless what is left correlates with something elsewhere.

use assimilo_model::{Group, ObservationSet, Result};
use assimilo_numeric::skeleton::Skeleton;
use assimilo_numeric::{dense, permutation};
use ndarray::{Array2, ArrayView2, Axis};
use rayon::prelude::*;

use crate::engine::sensitivity::jacobian::{Fit, Jacobian, Lesson};
use crate::engine::sensitivity::learn::{self, Features, Learner};
use crate::engine::sensitivity::numbering::Numbering;
use crate::engine::sensitivity::smooth::{self, Atlas, Place, Places, Task, Weighted, Window};
use crate::engine::sensitivity::sparsely::{self, Contender};
use crate::engine::sensitivity::surroundings::{Nearby, Verdict};
use crate::engine::sensitivity::{pixels, series};
use crate::shared::field::Sample;
use crate::shared::monitor::Phase;
use crate::shared::pyramid::Pyramid;
use crate::shared::step::Size;

/// With fewer members, the evidence cannot weigh windows.
const MIN_MEMBERS_FOR_WINDOWS: usize = 12;

/// Up to this many parameters with no place are each offered to every series.
const MOST_SCALARS: usize = 1000;

/// The series, evenly spread, that check whether the locations mean anything.
const CHECKED_SERIES: usize = 16;

/// A location that leaves more than this share unexplained may be the wrong place to look.
const LOCATION_IN_DOUBT: f64 = 0.3;

/// A search that leaves less than this share has found what the series reads.
const WELL_EXPLAINED: f64 = 0.003;

/// A later fit replaces an earlier one only if it cuts the error to this share: its features were
/// picked, so it is the more likely to flatter itself.
const CLEARLY_BETTER: f64 = 0.7;

/// The same for a smooth fit, of which only the place was picked.
const BETTER: f64 = 0.9;

/// A series is searched for by rows that leave no more than this share of any other, and by this
/// many at most. Among many features each row is dear, and the residuals show what one has missed.
const SEARCHED_SHARE: f64 = 0.05;
const MOST_SEARCHED: [usize; 2] = [8, 1];
const MANY_FEATURES: usize = 500_000;

/// Among no more features than this, the sparse regression always sees them all.
const FEW_FEATURES: usize = 20_000;

/// A site's share of the averages, of their weights both ways, and of the search's norms. A grid of
/// two layers has the most averages: 1.2 for each site.
pub(crate) fn bytes_a_site(size: Size) -> u64 {
    5 * size.members as u64 + 330
}

/// The copies of the responses and of their residuals, and the terms of H.
pub(crate) fn bytes_of_rows(size: Size) -> u64 {
    size.observations as u64 * (48 * size.members as u64 + 20_000)
}

/// What the learners hold besides: the smooth fits, and the stencils of the maps that read a zone.
pub(crate) fn bytes_of_fits(
    groups: &[&Group],
    sets: &[&ObservationSet],
    members: usize,
    has_steps: bool,
) -> u64 {
    let learned = || sets.iter().filter(|set| set.operators().is_empty());
    let fields = groups.iter().filter(|group| group.grid().is_some()).count() as u64;
    let of_zone = |set: &&ObservationSet| {
        let [first, last] = set.survey()?.layers?;
        Some(set.size() as u64 * pixels::bytes_a_row(u64::from(last - first) + 1, fields))
    };
    let series = learned().map(|set| set.size()).sum();
    smooth::memory::bytes(groups, series, members, has_steps, MOST_SCALARS)
        + learned().filter_map(of_zone).sum::<u64>()
}

pub(crate) fn learn(
    lesson: &Lesson,
    samples: &mut [Sample<f32>],
    pyramids: &[Pyramid],
) -> Result<Jacobian> {
    let fits = fit(lesson, &[], samples, pyramids)?;
    Jacobian::assemble(lesson, fits, samples, pyramids, &lesson.step.phase("fit the operator", 1))
}

/// Each series and its fit, but for the rows that are known or already `fitted`.
pub(crate) fn fit(
    lesson: &Lesson,
    fitted: &[(Vec<usize>, Fit)],
    samples: &mut [Sample<f32>],
    pyramids: &[Pyramid],
) -> Result<Vec<(Vec<usize>, Fit)>> {
    let (data, n) = (lesson.step.data, lesson.step.members());
    let mut done = data.known.clone();
    fitted.iter().flat_map(|(rows, _)| rows).for_each(|&row| done[row] = true);
    let differs = |row: ndarray::ArrayView1<f64>, from: f64| row.iter().any(|&y| y != from);
    let varies = |row: usize| {
        differs(lesson.responses.row(row), lesson.responses[[row, 0]])
            || lesson.secant.as_ref().is_some_and(|secant| differs(secant.change.row(row), 0.0))
    };
    let rows: Vec<_> = (0..data.len()).filter(|&row| !done[row] && varies(row)).collect();
    let phase = lesson.step.phase("fit the operator", rows.len());
    let smoothly = lesson.smoothly
        && lesson.options.learner == Learner::Auto
        && lesson.options.half_width.is_none()
        && n >= MIN_MEMBERS_FOR_WINDOWS
        && samples.iter().any(|sample| !sample.std.is_empty())
        && !rows.is_empty();
    let maps = pixels::fit(lesson, if smoothly { &rows } else { &[] }, samples, pyramids, &phase)?;
    pixels::or_else(maps, &rows, &mut |rows| {
        fit_series(lesson, rows, smoothly, samples, pyramids, &phase)
    })
}

/// Steps 1 to 3, of which the last alone is taken if not `smoothly`.
fn fit_series(
    lesson: &Lesson,
    rows: &[usize],
    smoothly: bool,
    samples: &mut [Sample<f32>],
    pyramids: &[Pyramid],
    phase: &Phase,
) -> Result<Vec<(Vec<usize>, Fit)>> {
    let (data, centred) = (lesson.step.data, dense::centred(lesson.responses.view()));
    let (series, mut fits, open) = if smoothly {
        let series = series::find(data, rows, centred.view());
        let (fits, open) = fit_smoothly(lesson, &series, &centred, samples, pyramids, phase)?;
        (series, fits, open)
    } else {
        let series: Vec<_> = rows.iter().map(|&row| vec![row]).collect();
        (series, rows.iter().map(|_| None).collect(), (0..rows.len()).collect())
    };
    if !open.is_empty() {
        let contenders = contenders(&open, &series, &fits);
        let sparse = fit_everywhere(lesson, &contenders, centred.view(), samples, pyramids, phase)?;
        open.into_iter()
            .zip(sparse)
            .for_each(|(at, fit)| offer(&mut fits[at], fit, CLEARLY_BETTER));
    }
    let fits = series.into_iter().zip(fits).filter_map(|(rows, fit)| Some((rows, fit?)));
    Ok(fits.collect())
}

fn offer(held: &mut Option<Fit>, fit: Option<Fit>, margin: f64) {
    if let Some(fit) = fit
        && held.as_ref().is_none_or(|held| fit.unexplained() < margin * held.unexplained())
    {
        *held = Some(fit);
    }
}

fn contenders<'a>(
    chosen: &[usize],
    series: &'a [Vec<usize>],
    fits: &'a [Option<Fit>],
) -> Vec<Contender<'a>> {
    chosen.iter().map(|&at| Contender { rows: &series[at], held: fits[at].as_ref() }).collect()
}

/// Also returns the series for which the sparse regression is worth a try on all features.
fn fit_smoothly(
    lesson: &Lesson,
    series: &[Vec<usize>],
    centred: &Array2<f64>,
    samples: &[Sample<f32>],
    pyramids: &[Pyramid],
    phase: &Phase,
) -> Result<(Vec<Option<Fit>>, Vec<usize>)> {
    let (data, n) = (lesson.step.data, lesson.step.members() as f64);
    let numbering = &Numbering::new(samples, pyramids);
    let survey = || Places::new(Atlas::new(numbering, pyramids, lesson.layering), samples);
    let places = survey();
    let common = places.atlas.common(samples, centred.view(), MOST_SCALARS);
    let features = &Features::new(samples, pyramids, false, phase)?;
    let learner = smooth::Learner { lesson, samples, features, numbering, common: &common, phase };
    let mut own_features = vec![Vec::new(); series.len()];
    let mut fits: Vec<Option<Fit>> = series.iter().map(|_| None).collect();
    let mut attempt =
        |fits: &mut [Option<Fit>], chosen: &[usize], tasks: Vec<Task>| -> Result<()> {
            let fitted = if tasks.is_empty() { Vec::new() } else { learner.fit(&tasks)? };
            for ((&at, fit), task) in chosen.iter().zip(fitted).zip(&tasks) {
                offer(&mut fits[at], fit, BETTER);
                own_features[at] = task.own_features(&common);
            }
            Ok(())
        };
    let tasks = |chosen: &[usize], windows: Vec<Vec<Window>>, anchors: Vec<Vec<usize>>| {
        let parts = chosen.iter().zip(windows).zip(anchors);
        parts
            .map(|((&at, windows), anchors)| Task { rows: &series[at], windows, anchors })
            .collect()
    };

    let survey_of = |at: usize| data.origin[series[at][0]].0.survey();
    let place = |at: usize| {
        let zone = survey_of(at).and_then(|survey| survey.layers);
        let place = places.at(data.location(series[at][0])?);
        Some((at, zone.into_iter().fold(place, |place, zone| places.within(place, zone))))
    };
    let (mut located, mut all): (Vec<usize>, Vec<Place>) =
        (0..series.len()).into_par_iter().filter_map(place).unzip();
    let anchors = all.iter().map(|place| places.features(place)).collect();
    let mut at_locations: Vec<Task> = tasks(&located, places.windows(&all, &all), anchors);
    if locations_mislead(&at_locations, &places.atlas, centred.view(), features, phase)? {
        (located, all, at_locations) = Default::default();
    }
    // The survey takes a sixth of an ensemble, so it is never held beside a fit.
    let places = Some(places).filter(|_| located.is_empty());
    attempt(&mut fits, &located, at_locations)?;

    // What a location leaves unexplained is worth a search only if it is larger than the errors.
    let in_doubt = |fit: &Fit| fit.unexplained() > LOCATION_IN_DOUBT && fit.squares > n;
    // A search costs a pass over the field, and a map's many blocks are known to read their places.
    let is_open = |at: usize, fit: &Fit| in_doubt(fit) && survey_of(at).is_none();
    let open = (0..series.len()).filter(|&at| fits[at].as_ref().is_none_or(|fit| is_open(at, fit)));
    let mut open = Vec::from_iter(open);
    if !open.is_empty() {
        let chosen: Vec<_> = open.iter().map(|&at| &series[at][..]).collect();
        let found = search(&chosen, centred.view(), features, phase)?;
        let places = places.unwrap_or_else(survey);
        let own: Vec<_> = found.iter().map(|features| places.of_features(features)).collect();
        let unlocated = open.iter().zip(&own).filter(|(at, _)| located.binary_search(at).is_err());
        all.extend(unlocated.map(|(_, place)| place.clone()));
        let anchors = found.iter().map(|features| features.iter().map(|f| f.0).collect());
        let found = tasks(&open, places.windows(&own, &all), anchors.collect());
        drop(places);
        attempt(&mut fits, &open, found)?;
    }
    open.retain(|&at| fits[at].as_ref().is_none_or(|fit| fit.unexplained() > WELL_EXPLAINED));
    if features.len() <= FEW_FEATURES {
        return Ok((fits, open));
    }

    let nearby = Nearby { lesson, centred, features, phase };
    let (placed, mut everywhere): (Vec<usize>, Vec<usize>) =
        open.into_iter().partition(|&at| fits[at].is_some() && !own_features[at].is_empty());
    let own = Vec::from_iter(placed.iter().map(|&at| &own_features[at][..]));
    let verdicts = nearby.fit(contenders(&placed, series, &fits), &own)?;
    for (at, verdict) in placed.into_iter().zip(verdicts) {
        match verdict {
            Verdict::Fitted(fit) => offer(&mut fits[at], fit, CLEARLY_BETTER),
            Verdict::LookElsewhere => everywhere.push(at),
        }
    }
    everywhere.sort_unstable();
    Ok((fits, everywhere))
}

/// Whether a sample of the series mostly point away from their locations, as they do if those are in
/// other coordinates than the fields.
fn locations_mislead(
    tasks: &[Task],
    atlas: &Atlas,
    centred: ArrayView2<f64>,
    features: &Features,
    phase: &Phase,
) -> Result<bool> {
    let sample: Vec<_> =
        tasks.iter().step_by(tasks.len().div_ceil(CHECKED_SERIES).max(1)).collect();
    let found =
        search(&Vec::from_iter(sample.iter().map(|task| task.rows)), centred, features, phase)?;
    let verdicts =
        sample.iter().zip(&found).filter_map(|(task, found)| atlas.agree(&task.windows, found));
    let (agreeing, others): (Vec<bool>, Vec<bool>) = verdicts.partition(|&agrees| agrees);
    Ok(others.len() > 2 * agreeing.len())
}

/// For each series, the features that its most telling rows point to, weighted by their odds.
fn search(
    series: &[&[usize]],
    centred: ArrayView2<f64>,
    features: &Features,
    phase: &Phase,
) -> Result<Vec<Weighted>> {
    let most = MOST_SEARCHED[usize::from(features.len() > MANY_FEATURES)];
    let telling = series.par_iter().map(|rows| {
        let own = centred.select(Axis(0), rows);
        let skeleton = Skeleton::of(own.view(), |sum| SEARCHED_SHARE * sum, most);
        skeleton.rows.into_iter().map(|at| rows[at]).collect()
    });
    let telling: Vec<Vec<usize>> = telling.collect();
    let responses = centred.select(Axis(0), &telling.concat());
    let mut found = learn::strongest(responses.view(), features, phase)?.into_iter();
    Ok(telling.iter().map(|rows| found.by_ref().take(rows.len()).flatten().collect()).collect())
}

/// The samples are reordered in place, to spare a copy, and then put back.
fn fit_everywhere(
    lesson: &Lesson,
    series: &[Contender],
    centred: ArrayView2<f64>,
    samples: &mut [Sample<f32>],
    pyramids: &[Pyramid],
    phase: &Phase,
) -> Result<Vec<Option<Fit>>> {
    let (data, options) = (lesson.step.data, lesson.options);
    let located = series.iter().flat_map(|s| s.rows).any(|&row| data.location(row).is_some());
    let with_places = located && (options.half_width.is_some() || options.looks_nearby());
    let by_fold = learn::folds(centred.ncols()).order();
    reorder_members(samples, &by_fold);
    let features = Features::new(samples, pyramids, with_places, phase)?;
    let fits = sparsely::fit(lesson, series, centred, &features, phase)?;
    drop(features);
    reorder_members(samples, &permutation::sorting(&by_fold));
    Ok(fits)
}

fn reorder_members(samples: &mut [Sample<f32>], order: &[usize]) {
    for sample in samples {
        permutation::apply(order, sample.anomalies.as_slice_mut().expect("rows are contiguous"));
    }
}
