//! Responses that come from a failed run, and are no information.
//!
//! Being far from the rest is not enough: rates are skewed, and a few members may be wet while the
//! others are dry. A response must be absurd, or be cut off from the rest by an empty gap that is
//! wide beside their whole range, on a logarithmic scale too.

use ndarray::ArrayView1;

/// A response this many times further from the datum than the typical one is a failure anyway.
const ABSURD: f64 = 1e12;

/// No more than this share of the members can be cut off from the rest.
const FEW: f64 = 0.1;

/// A gap counts if it is this many times the range of the rest. Among 100 Gaussian members that is 4
/// standard deviations, and fewer members need more.
const GAP: f64 = 0.8;
const GAP_FOR_ONE_MEMBER: f64 = 30.0;

/// A gap must also be this many errors wide.
const GAP_IN_ERRORS: f64 = 3.0;

/// A gap this many times the least that counts is a failure even in a single response.
const GLARING: f64 = 30.0;

/// Responses outside `usable` are wild. Those outside `usual` are odd, which tells against a member
/// only if many of its responses are.
pub(crate) struct Limits {
    pub usable: [f64; 2],
    pub usual: [f64; 2],
}

pub(crate) fn within([low, high]: [f64; 2], response: f64) -> bool {
    (low..=high).contains(&response)
}

impl Limits {
    pub fn of(responses: ArrayView1<f64>, datum: f64, error: f64) -> Self {
        if has_no_gap(responses, datum, error) {
            return Self { usable: [f64::MIN, f64::MAX], usual: [f64::MIN, f64::MAX] };
        }
        let mut sorted: Vec<f64> = responses.iter().copied().filter(|y| y.is_finite()).collect();
        sorted.sort_unstable_by(f64::total_cmp);
        let mut distances: Vec<f64> = sorted.iter().map(|y| (y - datum).abs()).collect();
        let typical = match distances.len() {
            0 => 0.0,
            count => *distances.select_nth_unstable_by((count - 1) / 2, f64::total_cmp).1,
        };
        let reach = ABSURD * (typical + error);
        let usable = [(datum - reach).max(f64::MIN), (datum + reach).min(f64::MAX)];
        sorted.retain(|&response| within(usable, response));
        let mut limits = Self { usable, usual: usable };
        let (n, few) = (sorted.len(), (FEW * sorted.len() as f64) as usize);
        // Where most members agree, as dry ones do, the rest has no range to judge by.
        if few == 0 || sorted[n / 4] == sorted[n / 2] || sorted[n / 2] == sorted[3 * n / 4] {
            return limits;
        }
        let least = GAP.max(GAP_FOR_ONE_MEMBER / n as f64);
        for side in 0..2 {
            let at = |rank: usize| sorted[if side == 0 { rank } else { n - 1 - rank }];
            let far = at(n - 1 - few);
            for count in 1..=few {
                let (outer, edge) = (at(count - 1), at(count));
                // The few may be the only ones that are right.
                if (outer - edge).abs() <= GAP_IN_ERRORS * error
                    || (outer - datum).abs() < (edge - datum).abs()
                {
                    continue;
                }
                let mut width = (outer - edge) / (edge - far);
                if outer * edge > 0.0 && edge * far >= 0.0 && outer.abs() > edge.abs() {
                    width = width.min((outer / edge).ln() / (edge / far).ln());
                }
                if width > least {
                    limits.usual[side] = edge;
                }
                if width > GLARING * least {
                    limits.usable[side] = edge;
                }
            }
        }
        limits
    }
}

/// Spares most rows their sorting: each fifth of their range has a response.
fn has_no_gap(responses: ArrayView1<f64>, datum: f64, error: f64) -> bool {
    let (low, high) =
        responses.fold((f64::MAX, f64::MIN), |(low, high), &y| (low.min(y), high.max(y)));
    let fifths =
        responses.fold(0_u8, |seen, y| seen | 1 << ((5.0 * (y - low) / (high - low)) as u8).min(4));
    fifths == 0b11111 && (high - datum).max(datum - low) <= ABSURD * error
}
