//! Workers with other vector instructions, which qemu imitates. It is slow, so the study is tiny.

use std::process::Command;

use serde_json::json;

use crate::server::{Server, serve};
use crate::study::Study;

fn on(processor: &str) -> Server {
    Server::exactly(tempfile::tempdir().unwrap(), |data| {
        let (own, mut qemu) = (serve(data, &["--threads", "1"]), Command::new("qemu-x86_64"));
        qemu.args(["-cpu", processor]).arg(own.get_program()).args(own.get_args());
        qemu.envs(own.get_envs().filter_map(|(name, value)| Some((name, value?))));
        qemu
    })
}

#[test]
#[ignore = "needs qemu-user"]
fn every_method_agrees_between_kinds_of_processor() {
    let mut study = Study::new(9, 12);
    // Neighbours are correlated, so that there is a model to learn.
    for cell in 1..9 {
        let next = 0.8 * &study.prior.row(cell - 1) + 0.6 * &study.prior.row(cell);
        study.prior.row_mut(cell).assign(&next);
    }
    study.responses.assign(&study.prior.slice(ndarray::s![..3, ..]));
    // The prior's spread is 1. Those that learn H do so in single precision.
    let (double, single) = (1000.0 * f64::EPSILON, 100.0 * f64::from(f32::EPSILON));
    let methods = [
        (json!({"name": "enkf"}), double),
        (json!({"name": "transport_map"}), double),
        (json!({"name": "enif"}), single),
        (json!({"name": "model_based"}), single),
        (json!({"name": "parametric", "covariance": {"kind": "exponential"}}), single),
    ];
    let posteriors = |server: Server| {
        let session = study.send(&server, "s");
        methods.each_ref().map(|(method, _)| {
            let name = method["name"].as_str().unwrap();
            session.analyse(name, json!({"method": method}));
            session.download(&format!("/ensembles/{name}/parameters/x"))
        })
    };
    let own = posteriors(Server::embedded(&[]));
    // The first has neither AVX nor fused multiply-add, and the second AVX2 but no AVX-512.
    let [plain, avx2] = ["Nehalem", "Haswell"].map(|processor| posteriors(on(processor)));
    assert!(plain != avx2, "the same kernels ran on both");
    for (at, (method, tolerance)) in methods.iter().enumerate() {
        let gap = |other: &[ndarray::Array2<f64>]| {
            (&other[at] - &own[at]).fold(0.0, |most: f64, gap| most.max(gap.abs()))
        };
        let gap = gap(&plain).max(gap(&avx2));
        println!("{method}: {gap:.1e}");
        assert!(gap < *tolerance, "{method}: {gap:e}");
    }
}
