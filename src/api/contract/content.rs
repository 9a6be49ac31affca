//! The forms that a body can take, each with its schema and an example.

use serde_json::Value;
use utoipa::ToSchema;
use utoipa::openapi::schema::AnyOfBuilder;
use utoipa::openapi::{self, ContentBuilder, KnownFormat, Ref, RefOr, Schema, SchemaFormat, Type};

use super::schema::{self, Schemas};
use crate::formats::Format;

#[derive(Clone, Default)]
pub(in crate::api) struct Content {
    forms: Vec<Form>,
    /// Those that the forms refer to.
    pub(super) schemas: Schemas,
}

#[derive(Clone)]
struct Form {
    media_type: String,
    schema: RefOr<Schema>,
    example: Value,
}

impl Content {
    /// JSON of a type whose schema has an example.
    pub fn json<T: ToSchema>() -> Self {
        Self::typed::<T>(Format::Json.media_type())
    }

    pub(super) fn typed<T: ToSchema>(media_type: &str) -> Self {
        let mut schemas = vec![(T::name().into_owned(), T::schema())];
        let example = schema::example(&schemas[0].1);
        T::schemas(&mut schemas);
        let content = Self { forms: Vec::new(), schemas: schemas.into_iter().collect() };
        content.or(media_type, Ref::from_schema_name(T::name()), example)
    }

    /// Rewrites the schema and the example of the JSON form.
    pub fn map_json(
        mut self,
        rewrite: impl FnOnce(RefOr<Schema>, Value) -> (RefOr<Schema>, Value),
    ) -> Self {
        let form = self.form(Format::Json.media_type()).expect("a JSON form");
        (form.schema, form.example) = rewrite(form.schema.clone(), form.example.take());
        self
    }

    /// Adds a form. If there is one of this type already, either schema will do.
    pub fn or(
        mut self,
        media_type: &str,
        schema: impl Into<RefOr<Schema>>,
        example: Value,
    ) -> Self {
        let schema = schema.into();
        match self.form(media_type) {
            Some(own) => {
                own.schema = AnyOfBuilder::new().item(own.schema.clone()).item(schema).into()
            }
            None => self.forms.push(Form { media_type: media_type.into(), schema, example }),
        }
        self
    }

    pub fn or_text(self, media_type: &str, example: &str) -> Self {
        self.or(media_type, schema::of(&[Type::String]), example.into())
    }

    /// Adds CSV, and the same table as TSV.
    pub fn or_table(self, csv: &str) -> Self {
        self.or_text(Format::Csv.media_type(), csv)
            .or_text(Format::Tsv.media_type(), &csv.replace(',', "\t"))
    }

    /// Adds a binary form; its example says how to make one.
    pub fn or_binary(self, media_type: &str, made_by: &str) -> Self {
        let schema = schema::of(&[Type::String])
            .format(Some(SchemaFormat::KnownFormat(KnownFormat::Binary)));
        self.or(media_type, schema, format!("(the bytes from {made_by})").into())
    }

    /// Adds the other's forms.
    pub fn or_all(mut self, other: Self) -> Self {
        self.schemas.extend(other.schemas);
        other
            .forms
            .into_iter()
            .fold(self, |all, form| all.or(&form.media_type, form.schema, form.example))
    }

    fn form(&mut self, media_type: &str) -> Option<&mut Form> {
        self.forms.iter_mut().find(|form| form.media_type == media_type)
    }

    pub(super) fn by_media_type(&self) -> impl Iterator<Item = (String, RefOr<openapi::Content>)> {
        self.forms.iter().cloned().map(|Form { media_type, schema, example }| {
            (media_type, ContentBuilder::new().schema(Some(schema)).example(Some(example)).into())
        })
    }

    pub(super) fn response(&self, description: &str) -> RefOr<openapi::Response> {
        let mut response = openapi::Response::new(description);
        response.content.extend(self.by_media_type());
        response.into()
    }
}
