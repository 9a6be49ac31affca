//! Section 4 and appendices E and F of Spantini, Baptista and Marzouk (2022), "Coupling techniques
//! for nonlinear ensemble filtering".
//!
//! `cargo papers transport_filters CASE MEMBERS CYCLES [METHOD...]`
//!
//! CASE is `lorenz63`, `hard`, `heavy-tailed` or `non-linear`. Each METHOD is JSON, as in a request;
//! with none, the maps are compared with the best of several settings of `enkf`.

use serde_json::{Value, json};
use support::papers::transport_map::{self as twin, Scores, Twin};

pub fn run(arguments: &[String]) -> crate::Outcome {
    let [case, members, cycles, methods @ ..] = arguments else {
        return Err("usage: transport_filters CASE MEMBERS CYCLES [METHOD...]".into());
    };
    let setup = match case.as_str() {
        "lorenz63" => twin::LORENZ63,
        "hard" => twin::HARD,
        "heavy-tailed" => twin::HEAVY_TAILED,
        "non-linear" => twin::NON_LINEAR,
        _ => return Err("CASE is lorenz63, hard, heavy-tailed or non-linear".into()),
    };
    let (members, cycles) = (members.parse()?, cycles.parse()?);
    let run = |method: Value| (Twin::new(setup, members, 7).run(&method, cycles), method);

    println!(" RMSE  spread  coverage  ms/analysis  method");
    let mut methods: Vec<Value> =
        methods.iter().map(|json| json.parse()).collect::<Result<_, _>>()?;
    if methods.is_empty() {
        let best =
            setup.enkf_settings().into_iter().map(run).min_by(|a, b| a.0.rmse.total_cmp(&b.0.rmse));
        best.into_iter().for_each(print);
        methods = map_settings(case);
    }
    methods.into_iter().map(run).for_each(print);
    Ok(())
}

fn map_settings(case: &str) -> Vec<Value> {
    let likelihood = json!({"kind": if case == "heavy-tailed" { "laplace" } else { "gaussian" }});
    vec![
        json!({"name": "transport_map"}),
        json!({"name": "transport_map", "update": "deterministic", "likelihood": likelihood}),
    ]
}

fn print((Scores { rmse, spread, coverage, per_analysis }, method): (Scores, Value)) {
    let milliseconds = 1e3 * per_analysis.as_secs_f64();
    println!("{rmse:5.3}  {spread:6.3}  {coverage:8.3}  {milliseconds:11.2}  {method}");
}
