//! The first update of docs/http.md, as it is written.

use crate::server::Server;

#[test]
#[ignore = "needs sh and curl, which Rust alone does not bring; .ci/run runs it"]
fn the_curl_walk_through_works() {
    let blocks = include_str!("../../docs/http.md").split("```");
    let script = blocks.filter_map(|block| block.strip_prefix("sh\n")).find(|b| b.contains("curl"));
    let server = Server::start();
    let mut shell = std::process::Command::new("sh");
    shell.args(["-ec", script.unwrap()]).env("ASSIMILO_URL", &server.url).env("no_proxy", "*");
    let output = shell.output().unwrap();
    let text = String::from_utf8(output.stdout).unwrap();
    assert!(output.status.success() && text.contains(r#""status":"succeeded""#), "{text}");
    let members: Vec<Vec<f64>> = serde_json::from_str(text.lines().last().unwrap()).unwrap();
    assert!(members[1].iter().all(|porosity| (porosity - 0.25).abs() < 0.005), "{members:?}");
}
