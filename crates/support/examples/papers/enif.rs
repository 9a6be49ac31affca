//! Reproduces sections 5.1 to 5.3 and 6.1 to 6.3 of Lunde (2025), "An ensemble information filter".
//!
//! `cargo papers enif [SECTION ...]`

use support::papers::enif::{chains, field, heat, lorenz};

pub fn run(wanted: &[String]) {
    let section = |number: &str, title: &str| {
        let run = wanted.is_empty() || wanted.iter().any(|section| section == number);
        if run {
            println!("\n{number} {title}");
        }
        run
    };
    if section("5.1", "Divergence per point from the exact posterior; 1000 members") {
        for points in [4, 16, 64, 256, 512] {
            let chains::Divergences { euler, es, enif } = chains::resolution(points, 1000);
            println!("{points:4} points  Euler {euler:.5}  ES {es:.5}  EnIF {enif:.5}");
        }
    }
    if section("5.2", "Error of the update of an AR(1) process; 50 members") {
        for phi in [0.0, 0.5, 0.9, 0.95] {
            let (es, enif) = chains::dependence(phi, 100, 50);
            println!("phi {phi:4}  ES {es:.3}  EnIF {enif:.3}");
        }
    }
    if section("5.3", "Divergence per point against the localisation; 1000 points and members") {
        let strengths = [0.01, 0.1, 1.0, 3.0, 10.0, 100.0, 1e4];
        let (localised, enif) = chains::localisation(1000, 1000, &strengths);
        strengths.iter().zip(localised).for_each(|(c, es)| println!("c {c:7}  ES {es:.5}"));
        println!("EnIF {enif:.5}");
    }
    if section("6.1", "Lorenz-96: training/test loss per member, by Markov order from 1") {
        for members in [100, 200, 500] {
            let losses = lorenz::losses(members, 12);
            let test: Vec<_> = losses
                .iter()
                .map(|loss| format!("{:.1}/{:.1}", loss.training, loss.test))
                .collect();
            println!("{members} members  best {}  {}", lorenz::best_order(&losses), test.join(" "));
        }
    }
    if section("6.2", "Smoothing the stochastic heat equation: error of the update; 100 members") {
        let heat::Errors { es, estimated, known } = heat::smoothing(10, 12, 100);
        println!("ES {es:.3}  EnIF on the graph {estimated:.3}  EnIF with eq. (31) {known:.1e}");
    }
    if section("6.3", "An anisotropic field: error, and share of the update far from the data") {
        for side in [10, 50, 200] {
            for field::Score { method, error, far } in field::scores(side, 100) {
                println!("{side:3} x {side:<3} {method:14} error {error:.3}  far {far:.3}");
            }
        }
    }
}
