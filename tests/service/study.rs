//! Arrays and analyses for a [`Client`] of one session, and a small study to start from.

use ndarray::{Array2, s};
use serde_json::{Value, json};
use support::{normals, rng};

use crate::server::{Answer, Client};

pub const NPY: &str = "application/x-npy";

pub fn npy_with(descr: &str, fortran: bool, shape: &[usize], data: &[u8]) -> Vec<u8> {
    let shape: String = shape.iter().map(|length| format!("{length},")).collect();
    let order = if fortran { "True" } else { "False" };
    let header =
        format!("{{'descr': '{descr}', 'fortran_order': {order}, 'shape': ({shape}), }}\n");
    [b"\x93NUMPY\x01\x00", &(header.len() as u16).to_le_bytes()[..], header.as_bytes(), data]
        .concat()
}

pub fn npy(values: &Array2<f64>) -> Vec<u8> {
    let values = values.as_standard_layout();
    npy_with("<f8", false, values.shape(), bytemuck::cast_slice(values.as_slice().unwrap()))
}

/// Reads with a library that the service does not use. A vector is one column.
pub fn from_npy(bytes: &[u8]) -> Array2<f64> {
    let file = npyz::NpyFile::new(bytes).unwrap();
    let shape = (file.shape()[0] as usize, file.shape().get(1).map_or(1, |&n| n as usize));
    let values = match file.try_data::<f32>() {
        Ok(single) => single.map(|value| value.unwrap().into()).collect(),
        Err(file) => file.into_vec().unwrap(),
    };
    Array2::from_shape_vec(shape, values).unwrap()
}

pub fn rows(values: &Array2<f64>) -> Value {
    values.rows().into_iter().map(|row| row.to_vec()).collect()
}

/// An `enkf` analysis of `prior` on `data`, with whatever `more` adds or replaces.
pub fn request(posterior: &str, more: Value) -> Value {
    let mut request = json!({
        "prior": "prior", "observations": ["data"], "posterior": posterior,
        "method": {"name": "enkf"}, "seed": 1, "screening": false,
    });
    request.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
    request
}

impl Client {
    pub fn upload(&self, path: &str, values: &Array2<f64>) -> Answer {
        self.post_as(path, NPY, npy(values))
    }

    #[track_caller]
    pub fn download(&self, path: &str) -> Array2<f64> {
        from_npy(&self.get_as(path, NPY).ok().body)
    }

    pub fn submit(&self, posterior: &str, more: Value) -> Answer {
        self.post("/analyses", &request(posterior, more))
    }

    /// The analysis once it has ended.
    #[track_caller]
    pub fn wait(&self, analysis: &Value) -> Value {
        self.get(&format!("/analyses/{}?wait=100", analysis["id"].as_str().unwrap())).json()
    }

    pub fn status(&self, analysis: &Value) -> Value {
        self.get(&format!("/analyses/{}", analysis["id"].as_str().unwrap())).json()["status"].take()
    }

    pub fn cancel(&self, analysis: &Value) -> Value {
        self.post(&format!("/analyses/{}/cancel", analysis["id"].as_str().unwrap()), &Value::Null)
            .json()
    }

    /// Runs an analysis that must succeed.
    #[track_caller]
    pub fn analyse(&self, posterior: &str, more: Value) -> Value {
        let analysis = self.wait(&self.submit(posterior, more).json());
        assert_eq!(analysis["status"], "succeeded", "{analysis}");
        analysis
    }
}

/// A group `x` whose first three cells are observed in the set `data`, and an ensemble `prior`.
pub struct Study {
    pub prior: Array2<f64>,
    pub responses: Array2<f64>,
}

pub const VALUES: [f64; 3] = [0.5, -0.25, 1.0];
pub const STD: [f64; 3] = [0.5, 0.25, 1.0];

impl Study {
    pub fn new(cells: usize, members: usize) -> Self {
        let prior = normals(&mut rng(7), cells, members);
        Self { responses: prior.slice(s![..3, ..]).to_owned(), prior }
    }

    /// Creates the session with its observations alone.
    pub fn open(&self, server: &Client, name: &str) -> Client {
        let session =
            server.session(name, json!([{"name": "x", "grid": {"shape": [self.prior.nrows()]}}]));
        let data = json!({"values": VALUES, "std": STD, "keys": ["a", "b", "c"]});
        session.post("/observations/data", &data).ok();
        session
    }

    pub fn send(&self, server: &Client, name: &str) -> Client {
        let session = self.open(server, name);
        session.upload("/ensembles/prior/parameters/x", &self.prior).ok();
        session.upload("/ensembles/prior/responses/data", &self.responses).ok();
        session
    }
}

/// The session `s` with a study of 6 cells and 8 members.
pub fn small(server: &Client) -> Client {
    Study::new(6, 8).send(server, "s")
}

/// A field of `side` x `side` cells and 100 members, observed at 300 cells.
#[allow(dead_code, reason = "the benches share this file")]
pub fn field(server: &Client, side: usize) -> Client {
    let session = server.session("s", json!([{"name": "x", "grid": {"shape": [side, side]}}]));
    let cells: Vec<_> = (0..300).map(|k| k * (side * side / 300) + k % 7).collect();
    let mut prior = normals(&mut rng(1), side * side, 100);
    // An autoregression along each axis makes it a Markov field.
    for (step, cell) in
        [1, side].into_iter().flat_map(|step| (step..side * side).map(move |c| (step, c)))
    {
        let (before, mut here) = prior.multi_slice_mut((s![cell - step, ..], s![cell, ..]));
        here.zip_mut_with(&before, |x, before| *x = 0.9 * before + 0.436 * *x);
    }
    let places: Vec<_> = cells.iter().map(|cell| [cell % side, cell / side]).collect();
    let data = json!({"values": vec![0.5; 300], "std": 0.3, "locations": places});
    session.post("/observations/data", &data).ok();
    let h = json!({"shape": [300, side * side], "rows": Vec::from_iter(0..300), "columns": cells, "values": vec![1; 300]});
    session.post("/observations/data/operator/x", &h).ok();
    session.upload("/ensembles/prior/parameters/x", &prior).ok();
    session
}
