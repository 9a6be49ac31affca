//! Where a map's pixels lie, along the axes of their lattice if they are on one.

use assimilo_model::ObservationSet;

/// Steps along a lattice agree to within this share, whatever a file rounded them to.
const SAME_STEP: f64 = 0.02;

/// No square is smaller than this share of the map, so that its number cannot overflow.
const FINEST: f64 = 1e-9;

/// Sides are tried in this ratio, the fourth root of 2.
const RUNG: f64 = 1.189_207_115_002_721;

pub(crate) type Place = [f64; 2];
pub(crate) type Square = [i64; 2];

pub(crate) struct Plane {
    /// From 0 along each axis.
    pub places: Vec<Place>,
    /// Along the longer axis.
    pub extent: f64,
    /// Between the pixels of a lattice.
    steps: Option<[f64; 2]>,
}

pub(crate) fn distance(a: Place, b: Place) -> f64 {
    ((a[0] - b[0]).powi(2) + (a[1] - b[1]).powi(2)).sqrt()
}

/// The mean of the steps that equal the middle one in length, if most do.
fn usual(mut steps: Vec<Place>) -> Option<Place> {
    let (count, length) = (steps.len(), |step: Place| distance(step, [0.0; 2]));
    steps.sort_by(|a, b| length(*a).total_cmp(&length(*b)));
    let middle = *steps.get(count / 2)?;
    steps.retain(|&step| distance(step, middle) < SAME_STEP * length(middle));
    let mean = |axis: usize| steps.iter().map(|step| step[axis]).sum::<f64>() / steps.len() as f64;
    (2 * steps.len() > count).then(|| [0, 1].map(mean))
}

/// Turns places that follow a lattice, line after line, onto its axes, and returns its steps.
fn align(places: &mut [Place]) -> Option<[f64; 2]> {
    let steps = |places: &[Place]| -> Vec<Place> {
        places.windows(2).map(|pair| [0, 1].map(|axis| pair[1][axis] - pair[0][axis])).collect()
    };
    let step = usual(steps(places))?;
    let (along, first) = (distance(step, [0.0; 2]), places[0]);
    let [cos, sin] = step.map(|part| part / along);
    for place in places.iter_mut() {
        let [x, y] = [place[0] - first[0], place[1] - first[1]];
        *place = [cos * x + sin * y, cos * y - sin * x];
    }
    let across = steps(places).into_iter().map(|step| [step[1].abs(), 0.0]);
    let across = usual(across.filter(|step| step[0] > SAME_STEP * along).collect())?;
    Some([along, across[0]])
}

impl Plane {
    pub fn of(map: &ObservationSet) -> Self {
        let mut places = Self::on_the_map(map);
        let steps = align(&mut places);
        let mut extent = 0.0_f64;
        for axis in 0..2 {
            let least = places.iter().map(|place| place[axis]).fold(f64::MAX, f64::min);
            for place in &mut places {
                place[axis] -= least;
                extent = extent.max(place[axis]);
            }
        }
        Self { places, extent: if extent > 0.0 { extent } else { 1.0 }, steps }
    }

    /// The pixels' own x and y.
    pub fn on_the_map(map: &ObservationSet) -> Vec<Place> {
        let places = map.locations().expect("a map has places");
        places.rows().into_iter().map(|place| [place[0], place[1]]).collect()
    }

    /// Which square of this side a place is in.
    pub fn square(&self, place: Place, side: f64) -> Square {
        place.map(|along| (along / side.max(FINEST * self.extent)).floor() as i64)
    }

    /// Each pixel's tile. A tile is at least this wide, and on a lattice a whole number of pixels.
    pub fn tiles(&self, side: f64) -> Vec<Square> {
        let tile = |&place: &Place| match self.steps.filter(|_| side > 0.0) {
            None => self.square(place, side),
            Some(steps) => [0, 1].map(|axis| {
                let pixels = (side / steps[axis] - SAME_STEP).ceil().max(1.0);
                ((place[axis] / steps[axis] + 0.5) / pixels).floor() as i64
            }),
        };
        self.places.iter().map(tile).collect()
    }

    /// About the least side at which the pixels lie in at most so many tiles, and in how many.
    pub fn side_for(&self, most: usize) -> (f64, usize) {
        let count = |rung: i32| {
            let mut tiles = self.tiles(2.0 * self.extent / RUNG.powi(rung));
            tiles.sort_unstable();
            tiles.dedup();
            tiles.len()
        };
        if self.places.len() <= most {
            return (0.0, self.places.len());
        }
        let (mut fits, mut too_fine) = (0, (-FINEST.ln() / RUNG.ln()) as i32);
        while too_fine - fits > 1 {
            let rung = (fits + too_fine) / 2;
            *if count(rung) <= most { &mut fits } else { &mut too_fine } = rung;
        }
        (2.0 * self.extent / RUNG.powi(fits), count(fits))
    }

    /// About the distance between neighbouring pixels.
    pub fn spacing(&self) -> f64 {
        self.steps.map(|[along, across]| along.max(across)).unwrap_or_else(|| {
            let (side, tiles) = self.side_for(self.places.len().div_ceil(4));
            (side * (tiles as f64 / self.places.len() as f64).sqrt()).max(FINEST * self.extent)
        })
    }
}
