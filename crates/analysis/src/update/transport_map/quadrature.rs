//! The quantiles of a density on the line that is known up to a constant, for eq. (B.7).

use assimilo_numeric::special::normal_cdf;

/// An interval is halved while it may hold more than this share of the mass.
const MOST_MASS: f64 = 1.0 / 200.0;

const POINTS_PER_SIDE: i32 = 24;

/// The density, with its logarithm linear between points.
pub(super) struct Quadrature {
    /// Each point, ascending, and the log density there less its largest value.
    points: Vec<(f64, f64)>,
    /// The mass below each point.
    below: Vec<f64>,
}

impl Quadrature {
    /// `sights` are the centres and widths of the places where the mass may lie.
    pub fn new(log_density: impl Fn(f64) -> f64, sights: &[(f64, f64)]) -> Self {
        let point = |x: f64| (x, log_density(x).max(-1e300));
        let around = |&(centre, width): &(f64, f64)| {
            (-POINTS_PER_SIDE..=POINTS_PER_SIDE)
                .map(move |k| centre + width * (f64::from(k) / 6.0).sinh())
        };
        let mut points: Vec<_> = sights.iter().flat_map(around).map(point).collect();
        for _ in 0..60 {
            points.sort_by(|a, b| a.0.total_cmp(&b.0));
            points.dedup_by_key(|point| point.0);
            let peak = peak(&points);
            let bound = |pair: &[(f64, f64)]| {
                (pair[1].0 - pair[0].0) * (pair[0].1.max(pair[1].1) - peak).exp()
            };
            let bounds: Vec<_> = points.windows(2).map(bound).collect();
            let most = MOST_MASS * bounds.iter().sum::<f64>();
            let heavy = points.windows(2).zip(&bounds).filter(|(_, bound)| **bound > most);
            let halves: Vec<_> =
                heavy.map(|(pair, _)| point(0.5 * (pair[0].0 + pair[1].0))).collect();
            if halves.is_empty() {
                break;
            }
            points.extend(halves);
        }
        points.sort_by(|a, b| a.0.total_cmp(&b.0));
        let peak = peak(&points);
        points.iter_mut().for_each(|point| point.1 -= peak);
        let mut below = vec![0.0];
        for pair in points.windows(2) {
            let (high, drop) = (pair[0].1.max(pair[1].1), (pair[1].1 - pair[0].1).abs().max(1e-12));
            let mass = (pair[1].0 - pair[0].0) * high.exp() * -(-drop).exp_m1() / drop;
            below.push(below[below.len() - 1] + mass);
        }
        Self { points, below }
    }

    /// The point with the same share of the mass below it as `score` has in a standard normal.
    pub fn quantile(&self, score: f64) -> f64 {
        let last = self.below.len() - 1;
        let mass = normal_cdf(score.clamp(-7.0, 7.0)) * self.below[last];
        let end = self.below.partition_point(|&below| below < mass).clamp(1, last.max(1));
        let (Some(&(left, low)), Some(&(right, high))) =
            (self.points.get(end - 1), self.points.get(end))
        else {
            return self.points[0].0;
        };
        let share = (mass - self.below[end - 1]) / (self.below[end] - self.below[end - 1]);
        // Measured from the denser end, where the exponential cannot overflow.
        let drop = (high - low).abs().max(1e-12);
        let along = |share: f64| (-(share * (-drop).exp_m1()).ln_1p() / drop).min(1.0);
        let along = if low > high { along(share) } else { 1.0 - along(1.0 - share) };
        left + (right - left) * along
    }
}

fn peak(points: &[(f64, f64)]) -> f64 {
    points.iter().map(|point| point.1).fold(f64::NEG_INFINITY, f64::max)
}
