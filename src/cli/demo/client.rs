//! The service, used as any other client would use it.

use ndarray::Array2;
use reqwest::blocking::{RequestBuilder, Response};
use reqwest::header::{ACCEPT, CONTENT_TYPE};
use serde_json::Value;

use crate::analysis::Record;
use crate::cli::Outcome;
use crate::formats::{self, Format, Labels, Reader};

pub(super) struct Session {
    http: reqwest::blocking::Client,
    url: String,
}

fn send(request: RequestBuilder) -> Outcome<Response> {
    let reply = request.send()?;
    if reply.status().is_success() {
        return Ok(reply);
    }
    let status = reply.status();
    Err(format!("the service answered {status}: {}", reply.json::<Value>()?["detail"]).into())
}

impl Session {
    pub fn create(service: &str, name: &str, groups: Value) -> Outcome<Self> {
        // It speaks no TLS, so it must not fail on a machine with no certificates.
        let http = reqwest::blocking::Client::builder().tls_certs_only([]);
        let http = http.no_proxy().timeout(None).build()?;
        let body = serde_json::json!({"name": name, "groups": groups});
        send(http.post(format!("{service}/v1/sessions")).json(&body))?;
        Ok(Self { http, url: format!("{service}/v1/sessions/{name}") })
    }

    pub fn post(&self, path: &str, body: &Value) -> Outcome<Value> {
        Ok(send(self.http.post(format!("{}/{path}", self.url)).json(body))?.json()?)
    }

    pub fn get(&self, path: &str, media_type: &str) -> Outcome<Response> {
        send(self.http.get(format!("{}/{path}", self.url)).header(ACCEPT, media_type))
    }

    pub fn upload(&self, path: &str, array: &Array2<f64>) -> Outcome {
        self.upload_as(Format::Npy, path, array, &Labels::default())
    }

    /// Sends an array whose rows have keys, and whose columns are these members'.
    pub fn upload_table(
        &self,
        path: &str,
        keys: &[String],
        ids: &[u32],
        array: &Array2<f64>,
    ) -> Outcome {
        let labels = Labels { keys: Some(keys), members: Some(ids), ..Default::default() };
        self.upload_as(Format::Csv, path, array, &labels)
    }

    fn upload_as(
        &self,
        format: Format,
        path: &str,
        array: &Array2<f64>,
        labels: &Labels,
    ) -> Outcome {
        let mut body = Vec::new();
        formats::write_array(format, array, labels, &mut body)?;
        let request = self.http.post(format!("{}/{path}", self.url));
        send(request.header(CONTENT_TYPE, format.media_type()).body(body)).map(drop)
    }

    pub fn download(&self, path: &str) -> Outcome<Array2<f64>> {
        let (dialect, limits) = Default::default();
        let scratch = &std::env::temp_dir();
        let reader = Reader { format: Format::Npy, dialect: &dialect, limits, scratch };
        Ok(reader.array(self.get(path, Format::Npy.media_type())?, "")?.0.into_f64())
    }

    /// Submits an analysis and waits for it to succeed. Returns its id and its record.
    pub fn analyse(&self, request: &Value) -> Outcome<(String, Record)> {
        let mut analysis = self.post("analyses", request)?;
        let id = analysis["id"].as_str().unwrap_or_default().to_owned();
        let path = format!("analyses/{id}?wait=30");
        while analysis["status"] == "queued" || analysis["status"] == "running" {
            analysis = self.get(&path, Format::Json.media_type())?.json()?;
        }
        if analysis["status"] != "succeeded" {
            return Err(format!("the analysis failed: {}", analysis["error"]["detail"]).into());
        }
        Ok((id, serde_json::from_value(analysis["record"].take())?))
    }
}
