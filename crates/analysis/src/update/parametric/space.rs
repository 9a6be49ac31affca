//! Where the sites are, and how far apart.

use std::f64::consts::PI;

use assimilo_model::{Domain, Lattice, MAX_AXES, Points, Result};

use crate::shared::monitor::Phase;
use crate::shared::order::{Lag, Metric, Pattern};

enum Places<'a> {
    /// Positions are indices, so that equal lags are equal to the last bit.
    Lattice(Lattice<'a>),
    Points(Points),
}

pub(super) struct Space<'a> {
    places: Places<'a>,
    /// How far the positions spread along each axis.
    pub spans: Lag,
    /// The user's length of one unit of position along each axis.
    pub spacing: Lag,
    pub periods: [Option<f64>; MAX_AXES],
}

impl<'a> Space<'a> {
    /// By the client's coordinates, or else on the grid.
    pub fn of(domain: &'a Domain) -> Option<Self> {
        let (mut spacing, mut periods) = ([1.0; MAX_AXES], [None; MAX_AXES]);
        let places = if domain.group.coordinates().is_some() {
            Places::Points(domain.points()?)
        } else {
            let lattice = domain.lattice()?;
            for (axis, &length) in lattice.grid.shape().iter().enumerate() {
                spacing[axis] = lattice.grid.spacing()[axis];
                periods[axis] = lattice.grid.periodic()[axis].then_some(length as f64);
            }
            Places::Lattice(lattice)
        };
        let mut space = Self { places, spans: [0.0; MAX_AXES], spacing, periods };
        let (mut low, mut high) = ([f64::MAX; MAX_AXES], [f64::MIN; MAX_AXES]);
        for position in (0..domain.len()).map(|site| space.position(site as u32)) {
            low = std::array::from_fn(|axis| low[axis].min(position[axis]));
            high = std::array::from_fn(|axis| high[axis].max(position[axis]));
        }
        space.spans = std::array::from_fn(|axis| high[axis] - low[axis]);
        Some(space)
    }

    /// The axes along which the sites differ.
    pub fn axes(&self) -> Vec<usize> {
        (0..MAX_AXES).filter(|&axis| self.spans[axis] > 0.0).collect()
    }

    #[inline]
    fn position(&self, site: u32) -> Lag {
        match &self.places {
            Places::Lattice(lattice) => lattice.index_of(site as usize).map(f64::from),
            Places::Points(points) => points.at(site as usize),
        }
    }

    /// The positions of `others` and then of `site`, relative to `site`.
    pub fn around(&self, site: u32, others: &[u32]) -> Vec<Lag> {
        let centre = self.position(site);
        let relative = |&other: &u32| {
            let position = self.position(other);
            std::array::from_fn(|axis| position[axis] - centre[axis])
        };
        others.iter().chain([&site]).map(relative).collect()
    }

    /// A periodic axis is a circle, and the lag along it a chord, which keeps a covariance valid.
    #[inline]
    pub fn lag(&self, from: &Lag, to: &Lag) -> Lag {
        std::array::from_fn(|axis| {
            let step = to[axis] - from[axis];
            self.periods[axis].map_or(step, |period| period / PI * (PI * step / period).sin())
        })
    }

    /// The coarse-to-fine order, and each site's nearest earlier sites under a metric.
    pub fn pattern(&self, metric: &Metric, parents: usize, phase: &Phase) -> Result<Pattern> {
        match &self.places {
            Places::Lattice(lattice) => {
                Pattern::on_lattice(lattice, metric, (parents, None), phase)
            }
            Places::Points(points) => Pattern::of_points(points, metric, (parents, None), phase),
        }
    }
}

/// Tells arrangements of sites apart. On a grid, most sites share theirs with many others.
pub(super) fn arrangement(positions: &[Lag]) -> Vec<u64> {
    positions.iter().flatten().map(|x| x.to_bits()).collect()
}
