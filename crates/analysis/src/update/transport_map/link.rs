//! A response that is a monotone function of one site, as a transformed measurement is.
//!
//! The members then tabulate that function, which no few basis functions would follow as well.

/// The share of the members, at either end, whose slope the function keeps beyond them.
const TAIL: usize = 20;

/// With fewer members, an order could agree by chance.
const LEAST_MEMBERS: usize = 16;

/// The members' sites and their responses, each in ascending order once multiplied by its sign.
pub(super) struct Link {
    sites: Vec<f64>,
    responses: Vec<f64>,
    sign: f64,
}

impl Link {
    /// `None` unless the responses rise or fall strictly with the site.
    pub fn find(site: &[f64], response: &[f64]) -> Option<Self> {
        let mut order = Vec::from_iter(0..site.len());
        order.sort_by(|&a, &b| site[a].total_cmp(&site[b]));
        let (first, last) = (*order.first()?, *order.last()?);
        let sign = (response[last] - response[first]).signum();
        let sites = Vec::from_iter(order.iter().map(|&member| site[member]));
        let responses = Vec::from_iter(order.iter().map(|&member| sign * response[member]));
        let rises = |values: &[f64]| values.is_sorted_by(|a, b| a < b);
        (site.len() >= LEAST_MEMBERS && rises(&sites) && rises(&responses)).then_some(Self {
            sites,
            responses,
            sign,
        })
    }

    pub fn responses(&self, sites: &[f64]) -> Vec<f64> {
        sites.iter().map(|&x| self.sign * interpolate(&self.sites, &self.responses, x)).collect()
    }

    pub fn sites(&self, responses: &[f64]) -> Vec<f64> {
        responses.iter().map(|y| interpolate(&self.responses, &self.sites, self.sign * y)).collect()
    }
}

fn interpolate(from: &[f64], to: &[f64], x: f64) -> f64 {
    let (last, tail) = (from.len() - 1, from.len().div_ceil(TAIL));
    let (near, other) = match from.partition_point(|&knot| knot < x) {
        0 => (0, tail),
        above if above > last => (last, last - tail),
        above => (above, above - 1),
    };
    to[near] + (x - from[near]) * (to[other] - to[near]) / (from[other] - from[near])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_falling_response_is_followed_both_ways_and_a_noisy_one_is_no_link() {
        let site = Vec::from_iter((0..400).map(|j| 2.0 * f64::from(j).sin()));
        let response = Vec::from_iter(site.iter().map(|x| (-x).exp()));
        let link = Link::find(&site, &response).unwrap();
        assert!((link.responses(&[0.3])[0] - (-0.3_f64).exp()).abs() < 1e-3);
        for x in [-9.0, -1.234, 0.5, 7.0] {
            assert!((link.sites(&link.responses(&[x]))[0] - x).abs() < 1e-9);
        }
        let noisy =
            Vec::from_iter(response.iter().zip(0..).map(|(y, j)| y + 0.01 * f64::from(j % 2)));
        assert!(Link::find(&site, &noisy).is_none());
    }
}
