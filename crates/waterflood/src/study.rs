//! Reservoirs to match: what is unknown, its prior, and the rock and fluids that a member stands for.

use assimilo_numeric::random::normal;
use assimilo_numeric::special::normal_cdf;
use rand::{Rng, RngExt};

use crate::field::{Field, Roughness};
use crate::simulator::{Control, Fault, Fluids, Grid, Rock, Well};

/// The first group of every study: the natural logarithm of the permeability in millidarcy.
pub const PERMEABILITY: &str = "log_permeability";

/// Report steps of half a year. The infill well opens when the history ends.
pub(crate) const DAYS: f64 = 182.0;
pub(crate) const HISTORY: usize = 10;
pub(crate) const STEPS: usize = 16;

const THICKNESS: f64 = 24.0;
const POROSITY: f64 = 0.21;

/// The share of the pores that is injected in a report step. Most producers then see water during
/// the history, and some not until later.
const INJECTED: f64 = 0.035;

/// A finer model is upscaled to this many cells along each horizontal axis before it is simulated.
const MOST_FLOW_CELLS: usize = 40;

/// The regions of [`Geology::Regions`] along each horizontal axis.
const REGIONS: usize = 3;

/// The scalars of [`Geology::Tied`]. The first six act on the flow; the others have no effect.
const SCALARS: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Geology {
    /// One Gaussian field of log-permeability.
    Gaussian,
    /// Porosity, a log-permeability that is correlated 0.8 with it, and scalars: two faults, the
    /// vertical permeability, the oil's viscosity, the water's Corey exponent and the movable oil.
    Tied,
    /// Sand bodies in shale, so that every cell's log-permeability has two modes.
    Facies,
    /// No field: the log-permeability of nine regions in each layer, and the scalars of `Tied`.
    Regions,
}

/// A group of parameters.
#[derive(Clone, Copy, Debug)]
pub struct Unknown {
    pub name: &'static str,
    pub size: usize,
    pub on_grid: bool,
}

#[derive(Clone, Copy, Debug)]
pub struct Study {
    pub geology: Geology,
    pub grid: Grid,
    /// Wells along x and y, where producers and injectors alternate.
    pattern: [usize; 2],
}

impl Study {
    /// Six injectors and six producers on 1,200 m by 1,200 m.
    pub fn twelve_wells(geology: Geology, shape: [usize; 3]) -> Self {
        Self::new(geology, shape, [1200.0, 1200.0], [4, 3])
    }

    /// Twenty injectors and twenty producers on 1,500 m by 2,400 m.
    pub fn forty_wells(geology: Geology, shape: [usize; 3]) -> Self {
        Self::new(geology, shape, [1500.0, 2400.0], [5, 8])
    }

    fn new(geology: Geology, shape: [usize; 3], [x, y]: [f64; 2], pattern: [usize; 2]) -> Self {
        let spacing = std::array::from_fn(|axis| [x, y, THICKNESS][axis] / shape[axis] as f64);
        Self { geology, grid: Grid { shape, spacing }, pattern }
    }

    pub fn unknowns(&self) -> Vec<Unknown> {
        let field = |name| Unknown { name, size: self.grid.cells(), on_grid: true };
        let scalars = Unknown { name: "scalars", size: SCALARS, on_grid: false };
        match self.geology {
            Geology::Gaussian | Geology::Facies => vec![field(PERMEABILITY)],
            Geology::Tied => vec![field(PERMEABILITY), field("porosity"), scalars],
            Geology::Regions => {
                vec![Unknown { name: PERMEABILITY, size: self.regions(), on_grid: false }, scalars]
            }
        }
    }

    fn regions(&self) -> usize {
        REGIONS * REGIONS * self.grid.shape[2]
    }

    /// A half-width for distance localisation, in metres, from the prior's true ranges.
    pub fn half_width(&self) -> f64 {
        let [along, across, _] = self.main_field().ranges;
        0.5 * (along + across)
    }

    fn main_field(&self) -> Field {
        let (roughness, ranges, azimuth) = match self.geology {
            Geology::Gaussian | Geology::Regions => (Roughness::Smooth, [800.0, 350.0, 20.0], 0.5),
            Geology::Tied => (Roughness::Exponential, [750.0, 400.0, 18.0], 2.2),
            Geology::Facies => (Roughness::Smooth, [950.0, 300.0, 24.0], 1.0),
        };
        Field { roughness, ranges, azimuth }
    }

    /// One member of the prior: the values of each of the [`Self::unknowns`].
    pub(crate) fn draw(&self, rng: &mut impl Rng) -> Vec<Vec<f64>> {
        let main = self.main_field().draw(&self.grid, rng);
        let fine =
            Field { roughness: Roughness::Exponential, ranges: [350.0, 350.0, 10.0], azimuth: 0.0 };
        match self.geology {
            Geology::Gaussian => vec![main.iter().map(|z| 5.3 + 1.2 * z).collect()],
            Geology::Tied => {
                let both = main.iter().zip(fine.draw(&self.grid, rng));
                vec![
                    both.map(|(z, own)| 5.3 + 1.2 * (0.8 * z + 0.6 * own)).collect(),
                    main.iter().map(|z| POROSITY + 0.035 * z).collect(),
                    (0..SCALARS).map(|_| normal(rng)).collect(),
                ]
            }
            Geology::Regions => vec![
                (0..self.regions()).map(|_| 5.3 + normal(rng)).collect(),
                (0..SCALARS).map(|_| normal(rng)).collect(),
            ],
            Geology::Facies => {
                let both = main.iter().zip(fine.draw(&self.grid, rng));
                vec![both.map(|(&z, own)| (if z > 0.0 { 6.5 } else { 3.9 }) + 0.3 * own).collect()]
            }
        }
    }

    /// The grid that the flow is simulated on.
    pub(crate) fn flow_grid(&self) -> Grid {
        let Grid { mut shape, mut spacing } = self.grid;
        for axis in 0..2 {
            let cells = shape[axis].min(MOST_FLOW_CELLS);
            spacing[axis] *= shape[axis] as f64 / cells as f64;
            shape[axis] = cells;
        }
        Grid { shape, spacing }
    }

    /// The mean of each flow cell's values.
    fn upscaled(&self, values: impl Iterator<Item = f64>) -> Vec<f64> {
        let ([nx, ny, _], flow) = (self.grid.shape, self.flow_grid());
        let ([mx, my, _], mut sums) = (flow.shape, vec![(0.0, 0.0); flow.cells()]);
        for (cell, value) in values.enumerate() {
            let [i, j, k] = self.grid.index_of(cell);
            let (sum, count) = &mut sums[i * mx / nx + mx * (j * my / ny + my * k)];
            (*sum, *count) = (*sum + value, *count + 1.0);
        }
        sums.into_iter().map(|(sum, count)| sum / count).collect()
    }

    /// A member's reservoir, on the flow grid.
    pub(crate) fn reservoir(&self, member: &[Vec<f64>]) -> (Rock, Fluids) {
        let (flow, fluids) = (self.flow_grid(), Fluids::default());
        let at = |cell: usize| {
            let ([i, j, k], [nx, ny, _]) = (self.grid.index_of(cell), self.grid.shape);
            let region = i * REGIONS / nx + REGIONS * (j * REGIONS / ny + REGIONS * k);
            member[0][if self.geology == Geology::Regions { region } else { cell }]
        };
        let permeability = self.upscaled((0..self.grid.cells()).map(|cell| at(cell).exp()));
        let porosity = match member {
            [_, porosity, _] => self.upscaled(porosity.iter().map(|share| share.clamp(0.02, 0.4))),
            _ => vec![POROSITY; flow.cells()],
        };
        let [_, .., z] = member else {
            return (Rock { permeability, porosity, vertical_share: 0.1, faults: vec![] }, fluids);
        };
        let [nx, ny, _] = flow.shape;
        let multiplier = |z: f64| (1.0 + (2.5 - 2.0 * z).exp()).recip();
        let rock = Rock {
            permeability,
            porosity,
            vertical_share: (z[2] - 2.5).exp(),
            faults: vec![
                Fault {
                    axis: 0,
                    index: nx / 4,
                    extent: 0..2 * ny / 3,
                    multiplier: multiplier(z[0]),
                },
                Fault {
                    axis: 1,
                    index: 2 * ny / 3,
                    extent: nx / 2..nx,
                    multiplier: multiplier(z[1]),
                },
            ],
        };
        let fluids = Fluids {
            oil_viscosity: fluids.oil_viscosity * (0.2 * z[3]).exp(),
            water_exponent: fluids.water_exponent * (0.15 * z[4]).exp(),
            movable: 0.5 + 0.2 * normal_cdf(z[5]),
            ..fluids
        };
        (rock, fluids)
    }

    /// The rate of each injector.
    pub(crate) fn rate(&self) -> f64 {
        let volume = self.grid.cells() as f64 * self.grid.spacing.iter().product::<f64>();
        INJECTED * POROSITY * volume / DAYS / (self.pattern[0] * self.pattern[1] / 2) as f64
    }

    /// The pattern on the flow grid, with no well quite where it was planned, and then the infill.
    pub(crate) fn drill(&self, rng: &mut impl Rng) -> Vec<Well> {
        let (shape, [across, up]) = (self.flow_grid().shape, self.pattern);
        let column = |place: [f64; 2]| {
            [0, 1]
                .map(|axis| (place[axis] / self.pattern[axis] as f64 * shape[axis] as f64) as usize)
        };
        let mut wells = Vec::<Well>::new();
        for slot in (0..across * up).map(|slot| [slot % across, slot / across]) {
            let (letter, control) = match (slot[0] + slot[1]) % 2 {
                0 => ('P', Control::Pressure),
                _ => ('I', Control::Rate(self.rate())),
            };
            let number = 1 + wells.iter().filter(|well| well.control == control).count();
            let column = column(slot.map(|index| index as f64 + rng.random_range(0.3..0.7)));
            wells.push(Well { name: format!("{letter}{number}"), column, control, opens: 0 });
        }
        let column = column([across / 2, up / 2].map(|index| index as f64));
        wells.push(Well {
            name: "INFILL".into(),
            column,
            control: Control::Pressure,
            opens: HISTORY,
        });
        wells
    }
}
