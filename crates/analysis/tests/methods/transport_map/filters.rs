//! Short versions of the twin experiments of `transport_filters`.

use serde_json::{Value, json};
use support::papers::transport_map::{self as twin, Setup, Twin};

/// The map's RMSE over the best-tuned EnKF's. The map's spread must be honest, too.
fn rmse_ratio(setup: Setup, method: Value, members: usize, cycles: usize) -> f64 {
    let run = |method: &Value| Twin::new(setup, members, 2).run(method, cycles);
    let (map, enkf) = (
        run(&method),
        setup.enkf_settings().iter().map(|method| run(method).rmse).fold(f64::MAX, f64::min),
    );
    println!("{map:?} against {enkf}");
    // With nothing random to fill the tails, the deterministic map covers 88 to 94%.
    let least = if method["update"] == "deterministic" { 0.85 } else { 0.9 };
    assert!(map.coverage > least && map.spread < 1.5 * map.rmse, "{map:?}");
    map.rmse / enkf
}

fn stochastic() -> Value {
    json!({"name": "transport_map"})
}

#[test]
fn lorenz63_is_tracked_a_fifth_better_than_by_the_enkf() {
    assert!(rmse_ratio(twin::LORENZ63, stochastic(), 300, 800) < 0.8);
}

#[test]
fn the_deterministic_map_tracks_lorenz63_better_too() {
    let method = json!({"name": "transport_map", "update": "deterministic"});
    assert!(rmse_ratio(twin::LORENZ63, method, 300, 800) < 0.9);
}

#[test]
fn the_hard_lorenz96_case_is_tracked_better_than_by_the_enkf() {
    assert!(rmse_ratio(twin::HARD, stochastic(), 400, 40) < 0.85);
}

#[test]
fn so_are_heavy_tailed_errors() {
    assert!(rmse_ratio(twin::HEAVY_TAILED, stochastic(), 400, 150) < 0.95);
}

#[test]
fn so_are_square_roots_of_the_state() {
    assert!(rmse_ratio(twin::NON_LINEAR, stochastic(), 400, 40) < 0.95);
}
