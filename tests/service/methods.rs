//! Every method through the REST routes.

use assimilo::analysis::{self, Problem};
use assimilo::model::{Fitted, Grid, Group, ObservationSet};
use ndarray::s;
use serde_json::json;
use support::dense;

use crate::server::Server;
use crate::study::{STD, Study, VALUES};

#[test]
fn a_request_that_names_no_method_gets_enif() {
    let server = Server::start();
    let session = Study::new(6, 20).send(&server, "s");
    let request = json!({"prior": "prior", "observations": ["data"], "posterior": "post"});
    let analysis = session.wait(&session.post("/analyses", &request).json());
    assert_eq!(analysis["settings"]["method"]["name"], "enif");
    assert_eq!(analysis["record"]["methods"][0]["name"], "enif");
}

#[test]
fn every_method_runs_an_mda_schedule_exactly_as_the_library_does() {
    let (server, study) = (Server::start(), Study::new(24, 40));
    let group = Group::on_grid("x", Grid::new(&[24]).unwrap());
    let set = ObservationSet::new("data", VALUES.into(), STD.into()).unwrap();
    let misfit = |members: &ndarray::Array2<f64>| {
        dense::norm(&(&members.slice(s![..3, ..]) - &dense::column(ndarray::aview1(&VALUES))))
    };
    for name in ["enkf", "enif", "model_based", "parametric", "transport_map"] {
        let session = study.send(&server, name);
        let (mut members, mut fitted, mut prior) =
            (study.prior.clone(), None::<Fitted>, "prior".to_owned());
        for step in 1..=2 {
            let settings = json!({"method": {"name": name}, "mda": {"weights": [2, 1], "step": step}, "seed": 1});
            let problem =
                Problem::new().group(&group, &members).observed(&set, members.slice(s![..3, ..]));
            let problem = fitted.iter().fold(problem, Problem::previous);
            let mut expected =
                analysis::update(&problem, &support::settings(settings.clone())).unwrap();
            (members, fitted) = (expected.groups.remove(0).into_f64(), Some(expected.fitted));

            let (mut request, posterior) = (settings, format!("step-{step}"));
            request["prior"] = prior.into();
            session.analyse(&posterior, request);
            assert_eq!(
                session.download(&format!("/ensembles/{posterior}/parameters/x")),
                members,
                "{name}"
            );
            let responses = members.slice(s![..3, ..]).to_owned();
            session.upload(&format!("/ensembles/{posterior}/responses/data"), &responses).ok();
            prior = posterior;
        }
        assert!(misfit(&members) < 0.7 * misfit(&study.prior), "{name}");
    }
}
