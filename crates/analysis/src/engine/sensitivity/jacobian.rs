//! The responses as functions of the sites: what they are learned from, and what comes of it.
//!
//! A series' rows are mixtures of a few *components*, so that the cost of everything after follows
//! the information in the data and not the number of its rows.

use assimilo_model::{Result, Sparse, sparse};
use assimilo_numeric::dense;
use assimilo_numeric::special::{median, smooth_step};
use ndarray::{Array1, Array2, ArrayView2};

use crate::engine::scale::warp::Warp;
use crate::engine::sensitivity::layering::Columns;
use crate::engine::sensitivity::learn::OperatorOptions;
use crate::engine::sensitivity::moves::{Ensemble, Move};
use crate::engine::sensitivity::numbering::Numbering;
use crate::engine::sensitivity::operator::Operator;
use crate::engine::sensitivity::reading::Reading;
use crate::shared::field::Sample;
use crate::shared::monitor::Phase;
use crate::shared::pyramid::Pyramid;
use crate::shared::step::Step;

/// A residual with less than this share of the response's variance is single precision's
/// round-off.
const ROUND_OFF: f64 = 1e-11;

/// A problem is linear, or not at all, if its steps' unexplained share is this part of its members'.
/// Linear problems show about 0.03, and waterfloods 0.8 or more.
const LINEAR: [f64; 2] = [0.2, 0.4];

/// What there is to learn from, besides the samples.
pub(crate) struct Lesson<'a> {
    pub step: &'a Step<'a>,
    pub options: &'a OperatorOptions,
    /// Of the samples' members, to all the data.
    pub responses: &'a Array2<f64>,
    pub secant: Option<Secant<'a>>,
    /// Whether series may be fitted smoothly, or only by the sparse regression.
    pub smoothly: bool,
    /// Whether each series may be put on a scale of its own. Not with a secant.
    pub warping: bool,
    /// Whether responses may read the contrasts between layers, which is not linear.
    pub layering: bool,
}

/// A step that every member took, and what it did to the responses. Whatever H cannot explain of a
/// member is much the same before and after, so its change shows the sensitivity far more clearly.
pub(crate) struct Secant<'a> {
    pub from: Ensemble<'a>,
    pub to: Ensemble<'a>,
    pub change: Array2<f64>,
    /// Each step's squared length in the prior's metric.
    pub sizes: &'a [f64],
}

impl Secant<'_> {
    /// Factors that give all steps about the same error, which grows with their length.
    pub fn scales(&self) -> Array1<f64> {
        let usual = median(self.sizes.to_vec()) + 1e-12;
        self.sizes.iter().map(|size| (size + usual).sqrt().recip()).collect()
    }
}

/// How linear a problem is, from 0 to 1, given the shares that H leaves unexplained of the members'
/// first step and of the members themselves. If all is linear, the step stays where H is known best,
/// and what is missing from the model cancels.
pub(crate) fn linearity(of_steps: f64, of_members: f64) -> f64 {
    1.0 - smooth_step(LINEAR, of_steps / (of_members + 1e-9))
}

/// Features in their own units, with their coefficients.
#[derive(Default)]
pub(crate) struct Component {
    pub linear: Vec<(usize, f64)>,
    pub layered: Vec<(usize, f64)>,
}

/// One series.
pub(crate) struct Fit {
    /// From the components to the series' rows.
    pub mixing: Array2<f64>,
    pub components: Vec<Component>,
    pub warps: Vec<Warp>,
    /// Each member's, out of sample.
    pub residuals: Array2<f64>,
    /// Each step's, out of sample; `None` if the fit did not see the steps.
    pub step_residuals: Option<Array2<f64>>,
    /// The sum of squares that there was to explain in the members.
    pub squares: f64,
}

impl Fit {
    pub fn unexplained(&self) -> f64 {
        if self.squares > 0.0 { self.residuals.pow2().sum() / self.squares } else { 0.0 }
    }
}

/// All the data's rows, each on the scale of its warp.
pub(crate) struct Jacobian {
    pub mixing: Sparse,
    /// A row for each component.
    pub reading: Reading,
    /// The rows of each series that was learned.
    pub series: Vec<Vec<usize>>,
    pub warps: Vec<Warp>,
    /// What is left unexplained of the members, and of their steps if they took any.
    pub residuals: Array2<f64>,
    pub step_residuals: Option<Array2<f64>>,
    /// The share of each response's variance that is explained, out of sample.
    pub explained: Vec<f64>,
    pub learned_rows: usize,
    /// The coefficients that are not zero.
    pub entries: usize,
}

impl Jacobian {
    /// Puts the series' fits and the known rows together.
    pub fn assemble(
        lesson: &Lesson,
        fits: Vec<(Vec<usize>, Fit)>,
        samples: &[Sample<f32>],
        pyramids: &[Pyramid],
        phase: &Phase,
    ) -> Result<Self> {
        let (step, data) = (lesson.step, lesson.step.data);
        let mut warps = vec![Warp::default(); data.len()];
        let (mut components, mut mixtures) = (Vec::new(), vec![Vec::new(); data.len()]);
        let mut residuals = dense::centred(lesson.responses.view());
        let mut seen_steps = Vec::new();
        let learned_rows = fits.iter().map(|(rows, _)| rows.len()).sum();
        let series = fits.iter().map(|(rows, _)| rows.clone()).collect();
        for (rows, fit) in fits {
            for (at, &row) in rows.iter().enumerate() {
                mixtures[row].extend((components.len()..).zip(fit.mixing.row(at).iter().copied()));
                residuals.row_mut(row).assign(&fit.residuals.row(at));
                warps[row] = fit.warps[at];
            }
            components.extend(fit.components);
            seen_steps.extend(fit.step_residuals.map(|residuals| (rows, residuals)));
        }
        let known = step.fields.iter().zip(samples).map(|(f, s)| data.operator(f, &s.domain));
        let known: Vec<Sparse> = known.collect();
        for row in (0..data.len()).filter(|&row| data.known[row]) {
            let (mut linear, mut first) = (Vec::new(), 0);
            for (h, sample) in known.iter().zip(samples) {
                for (site, weight) in sparse::row(h, row) {
                    let (scale, anomalies) =
                        (weight * sample.std[site], sample.anomalies.row(site));
                    let mut residual = residuals.row_mut(row);
                    residual.zip_mut_with(&anomalies, |r, &z| *r -= scale * f64::from(z));
                    linear.push((first + site, weight));
                }
                first += h.cols();
            }
            mixtures[row].push((components.len(), 1.0));
            components.push(Component { linear, layered: Vec::new() });
        }

        let numbering = Numbering::new(samples, pyramids);
        let rows = |terms: fn(&Component) -> &[(usize, f64)]| {
            let shape = (components.len(), numbering.len());
            sparse::from_rows(shape, |at, out| out.extend(terms(&components[at])))
        };
        let is_layered = components.iter().any(|component| !component.layered.is_empty());
        let reading = Reading {
            linear: numbering.operator(&rows(|component| &component.linear)),
            layered: is_layered.then(|| {
                (numbering.operator_on_columns(&rows(|c| &c.layered)), Columns::new(&numbering))
            }),
        };
        let mixing = sparse::from_rows((data.len(), components.len()), |row, out| {
            out.extend(mixtures[row].iter().filter(|entry| entry.1 != 0.0));
        });
        let entries = components.iter().map(|c| c.linear.len() + c.layered.len()).sum();
        drop(components);
        let responses = dense::centred(
            crate::engine::scale::warp::warped(&warps, data, lesson.responses.view()).view(),
        );
        let explained = explained(&responses, &mut residuals);
        let step_residuals = None;
        let mut jacobian = Self {
            mixing,
            reading,
            series,
            warps,
            residuals,
            step_residuals,
            explained,
            learned_rows,
            entries,
        };
        if let Some(Secant { from, to, change, .. }) = &lesson.secant {
            let mut left = change - jacobian.changes(Move::between(samples, from, to), phase)?;
            for (rows, residuals) in seen_steps {
                rows.iter()
                    .zip(residuals.rows())
                    .for_each(|(&row, own)| left.row_mut(row).assign(&own));
            }
            jacobian.step_residuals = Some(left);
        }
        Ok(jacobian)
    }

    /// What a move is predicted to do to every response.
    pub fn changes(&self, step: Move, phase: &Phase) -> Result<Array2<f64>> {
        Ok(times(&self.mixing, self.reading.changes(step, phase)?.total().view()))
    }

    /// H: the part that is the same for every member.
    pub fn operator(&self) -> Operator {
        self.reading.linear.mixed(&self.mixing)
    }
}

/// A sparse matrix in compressed rows times a dense one.
pub(crate) fn times(matrix: &Sparse, dense: ArrayView2<f64>) -> Array2<f64> {
    let mut product = Array2::zeros((matrix.rows(), dense.ncols()));
    matrix.iter().for_each(|(&entry, (i, j))| product.row_mut(i).scaled_add(entry, &dense.row(j)));
    product
}

/// Also clears the residuals that are round-off.
fn explained(responses: &Array2<f64>, residuals: &mut Array2<f64>) -> Vec<f64> {
    let rows = responses.rows().into_iter().zip(residuals.rows_mut());
    rows.map(|(response, mut residual)| {
        let share = residual.dot(&residual) / response.dot(&response);
        if share > ROUND_OFF && response.iter().any(|&y| y != response[0]) {
            return (1.0 - share).max(0.0);
        }
        residual.fill(0.0);
        1.0
    })
    .collect()
}
