//! The forms that arrays travel in, for the OpenAPI document.

use serde_json::{Value, json};
use utoipa::openapi::Type;

use crate::api::{Content, schema};
use crate::formats::{Format, Triplets};

fn or_npy(content: Content) -> Content {
    content.or_binary(Format::Npy.media_type(), "numpy.save")
}

/// A list of rows; `example` is one.
pub(super) fn dense(example: Value) -> Content {
    let rows = example.as_array().into_iter().flatten();
    let csv: String =
        rows.map(|row| format!("{}\n", row.to_string().trim_matches(['[', ']']))).collect();
    let row = schema::list(schema::of(&[Type::Number, Type::Null]));
    let schema = schema::list(row).description(Some("Rows, with null for NaN."));
    or_npy(Content::default().or(Format::Json.media_type(), schema, example).or_table(&csv))
}

/// One value for each cell or observation.
pub(super) fn vector(keyword: &str, example: Value) -> Content {
    let values: Vec<_> = example.as_array().into_iter().flatten().map(Value::to_string).collect();
    let schema = schema::list(schema::of(&[Type::Number, Type::Boolean, Type::Null]));
    let content = Content::default().or(Format::Json.media_type(), schema, example);
    or_npy(content.or_table(&(values.join("\n") + "\n")))
        .or_text(Format::Grdecl.media_type(), &format!("{keyword}\n{} /\n", values.join(" ")))
}

pub(super) fn sparse(example: Value) -> Content {
    Content::json::<Triplets>()
        .map_json(|schema, _| (schema, example))
        .or_binary(Format::Npz.media_type(), "scipy.sparse.save_npz")
}

/// A sparse matrix as a client may send it, which includes as a dense array.
pub(super) fn matrix(rows: Value) -> Content {
    let values = serde_json::from_value::<Vec<_>>(rows.clone()).expect("rows of numbers");
    let values = crate::formats::from_rows(&values).expect("whole rows");
    let triplets = Triplets::of(&crate::model::Sparse::csr_from_dense(values.view(), 0.0));
    sparse(json!(triplets)).or_all(dense(rows))
}

pub(super) fn any_sparse() -> Content {
    sparse(json!({"shape": [2, 4], "rows": [0, 1], "columns": [0, 3], "values": [1.0, 0.5]}))
}
