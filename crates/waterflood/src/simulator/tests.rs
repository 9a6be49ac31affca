use std::f64::consts::TAU;

use assimilo_numeric::random::{Streams, normal};

use super::fluids::CRITICAL;
use super::network::{DARCY, WELL_RADIUS};
use super::*;

fn well(column: [usize; 2], control: Control) -> Well {
    Well { name: "W".into(), column, control, opens: 0 }
}

fn rock(permeability: Vec<f64>) -> Rock {
    let porosity = vec![0.2; permeability.len()];
    Rock { permeability, porosity, vertical_share: 0.1, faults: Vec::new() }
}

/// The Buckley-Leverett solution for the default fluids, by Welge's tangent.
struct Analytic {
    front: f64,
}

impl Analytic {
    fn new() -> Self {
        let chord = |s: &f64| Self::cut(*s) / s;
        let saturations = (1..100_000).map(|k| f64::from(k) / 1e5);
        Self { front: saturations.max_by(|a, b| chord(a).total_cmp(&chord(b))).unwrap() }
    }

    fn cut(s: f64) -> f64 {
        let water = ((s - CRITICAL).max(0.0) / (1.0 - CRITICAL)).powf(2.2) / 0.8;
        water / (water + (1.0 - s).powi(2) / 3.0)
    }

    /// The saturation that travels this many lengths for each movable pore volume injected.
    fn saturation(&self, speed: f64) -> f64 {
        if speed > Self::cut(self.front) / self.front {
            return 0.0;
        }
        let (mut low, mut high) = (self.front, 1.0);
        for _ in 0..40 {
            let s = 0.5 * (low + high);
            let slope = (Self::cut(s + 1e-6) - Self::cut(s - 1e-6)) / 2e-6;
            (low, high) = if slope > speed { (s, high) } else { (low, s) };
        }
        low
    }
}

/// Floods a row of cells with so many movable pore volumes. Gives the saturations, and the
/// producer's last report; a day injects one volume, and the rate is 1.
fn flood_a_row(cells: usize, volumes: f64) -> (Vec<f64>, Report) {
    let (fluids, steps) = (Fluids::default(), cells);
    let spacing = [10.0, 1000.0 / cells as f64, 1.0 / (1e4 * 0.2 * fluids.movable)];
    let wells = [well([0, 0], Control::Rate(1.0)), well([0, cells - 1], Control::Pressure)];
    let grid = Grid { shape: [1, cells, 1], spacing };
    let mut flood = Flood::new(grid, &rock(vec![100.0; cells]), &fluids, &wells).unwrap();
    let reports: Vec<_> =
        (0..steps).map(|_| flood.advance(volumes / steps as f64).unwrap()[1]).collect();
    (flood.saturation().to_vec(), reports[steps - 1])
}

#[test]
fn the_front_converges_to_that_of_buckley_and_leverett() {
    let (exact, volumes) = (Analytic::new(), 0.4);
    let error = |cells: usize| {
        let (saturation, producer) = flood_a_row(cells, volumes);
        assert_eq!(producer.water, 0.0);
        let at = |cell: usize| exact.saturation((cell as f64 + 0.5) / cells as f64 / volumes);
        (0..cells).map(|cell| (saturation[cell] - at(cell)).abs()).sum::<f64>() / cells as f64
    };
    let (coarse, fine) = (error(200), error(800));
    assert!(fine < 0.005 && fine < 0.4 * coarse, "{coarse} and {fine}");
}

#[test]
fn the_water_cut_and_the_recovery_after_breakthrough_are_welges() {
    let volumes = 1.5;
    let outlet = Analytic::new().saturation(1.0 / volumes);
    let (saturation, producer) = flood_a_row(400, volumes);
    let recovered = saturation.iter().sum::<f64>() / 400.0;
    assert!((producer.water - Analytic::cut(outlet)).abs() < 0.002, "{producer:?}");
    let expected = outlet + volumes * (1.0 - Analytic::cut(outlet));
    assert!((recovered - expected).abs() < 0.003, "{recovered} against {expected}");
}

#[test]
fn layers_conduct_side_by_side_and_a_fault_and_the_wells_in_series() {
    let (grid, layers) =
        (Grid { shape: [1, 9, 3], spacing: [20.0, 30.0, 4.0] }, [50.0, 400.0, 10.0]);
    let mut rock = rock(layers.iter().flat_map(|&k| [k; 9]).collect());
    rock.faults.push(Fault { axis: 1, index: 3, extent: 0..1, multiplier: 0.1 });
    let wells = [well([0, 0], Control::Rate(70.0)), well([0, 8], Control::Pressure)];
    let mut flood = Flood::new(grid, &rock, &Fluids::default(), &wells).unwrap();
    let around_a_well = (0.14 * 20_f64.hypot(30.0) / WELL_RADIUS).ln() / TAU;
    let shape = (7.0 + 1.0 / 0.1) * 30.0 / 20.0 + 2.0 * around_a_well;
    let expected = 70.0 * 3.0 * shape / (DARCY * 460.0 * 4.0);
    let pressure = flood.advance(1.0).unwrap()[0].pressure;
    assert!((pressure / expected - 1.0).abs() < 1e-4, "{pressure} against {expected}");
}

/// Rough rock in layers that hardly communicate, where the weak injector has layers that flow back.
fn rough(seed: u64) -> (Grid, Rock, Vec<Well>) {
    let grid = Grid { shape: [9, 7, 3], spacing: [40.0, 30.0, 5.0] };
    let mut rng = Streams::new(seed).stream(0);
    let mut rock = rock((0..grid.cells()).map(|_| (5.0 + 2.0 * normal(&mut rng)).exp()).collect());
    rock.porosity.iter_mut().for_each(|share| *share *= (0.3 * normal(&mut rng)).exp());
    rock.vertical_share = 1e-4;
    let wells = vec![
        well([1, 1], Control::Rate(200.0)),
        well([3, 2], Control::Rate(1.0)),
        well([8, 5], Control::Pressure),
        Well { opens: 4, ..well([2, 6], Control::Pressure) },
    ];
    (grid, rock, wells)
}

#[test]
fn water_and_oil_are_conserved_in_rough_rock() {
    for seed in 0..10 {
        let ((grid, rock, wells), fluids) = (rough(seed), Fluids::default());
        let mut flood = Flood::new(grid, &rock, &fluids, &wells).unwrap();
        let (mut oil, mut water) = (0.0, 0.0);
        for step in 0..10 {
            let reports = flood.advance(100.0).unwrap();
            assert_eq!(reports[3].oil > 0.0, step >= 4);
            oil += 100.0 * reports.iter().map(|report| report.oil).sum::<f64>();
            water += 100.0 * reports.iter().map(|report| report.water).sum::<f64>();
        }
        let swept = flood.saturation().iter().zip(&rock.porosity).map(|(s, share)| s * share);
        let (stored, injected) = (swept.sum::<f64>() * 6000.0 * fluids.movable, 201.0 * 1000.0);
        assert!(water > 0.05 * injected, "{water}");
        assert!(((stored + water) / injected - 1.0).abs() < 1e-9, "{stored} and {water}");
        assert!((oil / stored - 1.0).abs() < 1e-9, "{oil} against {stored}");
        assert!(flood.saturation().iter().all(|s| (0.0..=1.0).contains(s)));
    }
}

#[test]
fn exchanging_the_horizontal_axes_changes_nothing() {
    let (grid, rock, wells) = rough(3);
    let turned_grid = Grid { shape: [7, 9, 3], spacing: [30.0, 40.0, 5.0] };
    let turn = |values: &[f64]| {
        let indices = (0..grid.cells()).map(|cell| turned_grid.index_of(cell));
        indices.map(|[j, i, k]| values[i + 9 * (j + 7 * k)]).collect()
    };
    let (permeability, porosity) = (turn(&rock.permeability), turn(&rock.porosity));
    let turned_rock = Rock { permeability, porosity, ..rock.clone() };
    let mut turned_wells = wells.clone();
    turned_wells.iter_mut().for_each(|well| well.column.reverse());
    let fluids = Fluids::default();
    let mut flood = Flood::new(grid, &rock, &fluids, &wells).unwrap();
    let mut turned = Flood::new(turned_grid, &turned_rock, &fluids, &turned_wells).unwrap();
    for _ in 0..8 {
        for (a, b) in flood.advance(100.0).unwrap().iter().zip(turned.advance(100.0).unwrap()) {
            assert!((a.water - b.water).abs() + (a.oil - b.oil).abs() < 0.02, "{a:?} and {b:?}");
            assert!((a.pressure - b.pressure).abs() <= 1e-4 * a.pressure, "{a:?} and {b:?}");
        }
    }
}

#[test]
fn what_cannot_be_simulated_is_refused() {
    let ((grid, sound, wells), fluids) = (rough(0), Fluids::default());
    let failure = |rock: &Rock, fluids: &Fluids, wells: &[Well]| {
        Flood::new(grid, rock, fluids, wells).and_then(|mut flood| flood.advance(1.0)).unwrap_err()
    };
    assert_eq!(failure(&rock(vec![f64::NAN; grid.cells()]), &fluids, &wells), Failure::Rock);
    assert_eq!(failure(&sound, &Fluids { movable: 0.0, ..fluids }, &wells), Failure::Fluids);
    assert_eq!(failure(&sound, &fluids, &wells[..2]), Failure::NoProducer);
    let stray = [well([0, 7], Control::Pressure)];
    assert_eq!(failure(&sound, &fluids, &stray), Failure::Outside("W".into()));
}
