//! Short versions of the twin experiments of `transport_filters`.

use serde_json::json;
use support::papers::transport_map::{self as twin, Setup, Twin};

/// The default map's RMSE over the EnKF's. The map's spread must be honest, too.
fn rmse_ratio(setup: Setup, members: usize, cycles: usize) -> f64 {
    let run = |method| Twin::new(setup, members, 2).run(&method, cycles);
    let map = run(json!({"name": "transport_map"}));
    let enkf = run(json!({"name": "enkf", "inflation": 1.02}));
    println!("{map:?} {enkf:?}");
    assert!(map.coverage > 0.9 && map.spread < 1.5 * map.rmse, "{map:?}");
    map.rmse / enkf.rmse
}

#[test]
fn lorenz63_is_tracked_a_fifth_better_than_by_the_enkf() {
    assert!(rmse_ratio(twin::LORENZ63, 300, 800) < 0.8);
}

#[test]
fn the_hard_lorenz96_case_is_tracked_better_than_by_the_enkf() {
    assert!(rmse_ratio(twin::HARD, 400, 40) < 0.85);
}
