//! The forms that arrays travel in, for the OpenAPI document.

use serde_json::{Value, json};
use utoipa::openapi::Type;

use crate::api::http::body::ANY_FORMAT;
use crate::api::{Content, schema};
use crate::formats::{Format, Triplets};

fn or_npy(content: Content) -> Content {
    content.or_binary(Format::Npy.media_type(), "numpy.save")
}

/// For an upload whose format the service is to find.
pub(super) fn or_any(content: Content) -> Content {
    content.or_binary(ANY_FORMAT, "a file in any of the other formats")
}

pub(super) fn or_xlsx(content: Content) -> Content {
    content.or_binary(Format::Xlsx.media_type(), "an Excel workbook")
}

/// Adds the forms that responses and forecasts have besides arrays.
pub(super) fn of_runs(content: Content) -> Content {
    or_any(or_xlsx(content)).or_binary(Format::Eclipse.media_type(), "cat CASE.SMSPEC CASE.UNSMRY")
}

/// Adds the binary forms of one value for each cell.
pub(super) fn of_cells(content: Content) -> Content {
    or_xlsx(content)
        .or_binary(Format::Eclipse.media_type(), "a binary GRDECL file")
        .or_binary(Format::Roff.media_type(), "a ROFF file")
        .or_binary(Format::Irap.media_type(), "an IRAP surface")
}

/// Names with their values.
pub(super) fn or_named(content: Content) -> Content {
    let object =
        schema::of(&[Type::Object]).description(Some("Names, with a number or a list for each."));
    content.or(Format::Json.media_type(), object, Value::Null)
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
