//! Logs and metrics.

use reqwest::Method;
use serde_json::{Value, json};

use crate::server::{Answer, Server};
use crate::study::{request, small};

#[test]
fn logs_carry_request_and_job_ids() {
    let server = Server::with(&["--log-format", "json"]);
    let session = small(&server);
    let submit = session.request(Method::POST, "/analyses").json(&request("post", json!({})));
    let accepted = Answer::from(submit.header("x-request-id", "mine-1"));
    assert_eq!(accepted.headers["x-request-id"], "mine-1");
    let id = session.wait(&accepted.json())["id"].take();
    let odd = Answer::from(server.request(Method::GET, "/healthz").header("x-request-id", "a \"b"));
    assert_eq!(odd.headers["x-request-id"].len(), 16);

    crate::server::eventually(|| server.log().contains("worker done"));
    let lines: Vec<Value> = server.log().lines().filter_map(|line| line.parse().ok()).collect();
    assert!(
        lines.iter().any(|line| line["span"]["request"] == "mine-1" && line["fields"]["job"] == id)
    );
    assert!(
        lines
            .iter()
            .any(|line| line["span"]["job"] == id && line["fields"]["status"] == "succeeded")
    );
}

#[test]
fn metrics_cover_the_queue_jobs_phases_and_bytes() {
    let mut server = Server::with(&["--workers", "0"]);
    small(&server).submit("post", json!({})).ok();
    assert_eq!(server.metric("assimilo_jobs_queued"), 1.0);
    assert!(server.metric("assimilo_received_bytes_total") > (6 * 8 * 8) as f64);
    assert!(server.metric("assimilo_sent_bytes_total") > 0.0);
    let accepted =
        r#"assimilo_requests_total{route="/v1/sessions/{session}/analyses",status="202"}"#;
    assert_eq!(server.metric(accepted), 1.0);
    server.restart(&[]);
    crate::server::eventually(|| {
        server.metric("assimilo_jobs_queued") == 0.0
            && server.metric("assimilo_jobs_running") == 0.0
    });
    crate::server::eventually(|| {
        server.metric(r#"assimilo_phase_seconds_count{phase="write the posterior"}"#) == 1.0
    });
    assert_eq!(server.metric(r#"assimilo_jobs_total{status="succeeded"}"#), 1.0);
}
