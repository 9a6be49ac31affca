//! Small schemas, and the mending of those that are derived from flattened structs.

use std::collections::BTreeMap;

use serde_json::Value;
use utoipa::openapi::schema::{AdditionalProperties, AllOf, ArrayItems, SchemaType};
use utoipa::openapi::{ArrayBuilder, Object, ObjectBuilder, RefOr, Schema, Type};

/// By name.
pub(super) type Schemas = BTreeMap<String, RefOr<Schema>>;

/// A value of any of these types.
pub(in crate::api) fn of(types: &[Type]) -> ObjectBuilder {
    ObjectBuilder::new().schema_type(match types {
        [only] => SchemaType::Type(only.clone()),
        _ => SchemaType::Array(types.to_vec()),
    })
}

pub(in crate::api) fn list(items: impl Into<ArrayItems>) -> ArrayBuilder {
    ArrayBuilder::new().items(items)
}

/// That of a struct, or else null.
pub(super) fn example(schema: &RefOr<Schema>) -> Value {
    match schema {
        RefOr::T(Schema::Object(object)) => object.example.clone().into(),
        RefOr::T(Schema::AllOf(parts)) => parts.example.clone().into(),
        _ => Value::Null,
    }
}

/// Writes each `allOf` of objects as one object. Left apart, a part that forbids unknown fields
/// would forbid those of the others.
pub(super) fn merge_objects(schema: &mut RefOr<Schema>, named: &Schemas) {
    let RefOr::T(schema) = schema else { return };
    if let Schema::AllOf(parts) = schema
        && let Some(object) = merged(parts, named)
    {
        *schema = Schema::Object(object);
    }
    let merge = |inner: &mut RefOr<Schema>| merge_objects(inner, named);
    match schema {
        Schema::Object(object) => object.properties.values_mut().for_each(merge),
        Schema::OneOf(choice) => choice.items.iter_mut().for_each(merge),
        Schema::AnyOf(choice) => choice.items.iter_mut().for_each(merge),
        Schema::Array(array) => {
            if let ArrayItems::RefOrSchema(items) = &mut array.items {
                merge(items);
            }
        }
        _ => {}
    }
}

fn merged(parts: &AllOf, named: &Schemas) -> Option<Object> {
    let (mut whole, mut closed) = (Object::new(), false);
    for part in parts.items.iter().rev() {
        let part = match part {
            RefOr::Ref(to) => named.get(to.ref_location.rsplit('/').next()?)?,
            inline => inline,
        };
        let RefOr::T(Schema::Object(part)) = part else { return None };
        if part.schema_type != SchemaType::Type(Type::Object) {
            return None;
        }
        for (name, schema) in &part.properties {
            // A type's own field takes the place of a flattened one.
            whole.properties.entry(name.clone()).or_insert(schema.clone());
        }
        // Replies always have a required field with a default, but requests may leave it out.
        let needed = |name: &&String| !part.properties.get(*name).is_some_and(has_default);
        whole.required.extend(part.required.iter().filter(needed).cloned());
        let additional = part.additional_properties.as_deref();
        closed |= matches!(additional, Some(AdditionalProperties::FreeForm(false)));
    }
    whole.additional_properties = Some(Box::new(AdditionalProperties::FreeForm(!closed)));
    (whole.description, whole.example) = (parts.description.clone(), parts.example.clone());
    Some(whole)
}

fn has_default(schema: &RefOr<Schema>) -> bool {
    match schema {
        RefOr::Ref(to) => to.default.is_some(),
        RefOr::T(Schema::Object(object)) => object.default.is_some(),
        RefOr::T(Schema::OneOf(choice)) => choice.default.is_some(),
        RefOr::T(_) => false,
    }
}
