//! The settings of this round: the flags, over `--settings`, over those of the round before.

use std::fs::File;
use std::path::Path;

use serde_json::{Map, Value, json};

use super::args::Args;
use super::previous::Previous;
use crate::analysis::Settings;
use crate::cli::Outcome;
use crate::formats;

/// The settings that the user gave this time.
pub(super) struct Given(Map<String, Value>);

impl Given {
    pub fn read(args: &Args) -> Outcome<Self> {
        let mut fields = args.settings.as_deref().map(read_json).transpose()?.unwrap_or_default();
        if let Some(method) = &args.method {
            let method = match method.trim_start().starts_with('{') {
                true => {
                    serde_json::from_str(method).map_err(|error| format!("--method: {error}"))?
                }
                false => json!({"name": method}),
            };
            fields.insert("method".into(), method);
        }
        if let Some(iteration) = args.iteration {
            fields.remove("mda");
            fields.insert("iteration".into(), iteration.into());
        }
        if let Some(step) = args.step {
            fields.remove("iteration");
            let mda = fields.entry("mda").or_insert(json!({}));
            overlay(mda, json!({"step": step}));
            args.weights.iter().for_each(|weights| overlay(mda, json!({"weights": weights})));
        }
        if args.hold_out_after.is_some() || !args.hold_out_key.is_empty() {
            let held = json!({"after": args.hold_out_after, "keys": args.hold_out_key});
            fields.insert("hold_out".into(), held);
        }
        fields.extend(args.seed.map(|seed| ("seed".into(), seed.into())));
        Ok(Self(fields))
    }

    fn get(&self, name: &str) -> Option<&Value> {
        self.0.get(name).filter(|value| !value.is_null())
    }

    /// Names the method, unless the user has.
    pub fn or_method(mut self, name: &str) -> Self {
        if self.get("method").is_none() {
            self.0.insert("method".into(), json!({"name": name}));
        }
        self
    }

    /// The iteration or the MDA step.
    fn round(&self) -> Option<&Value> {
        self.get("iteration").or_else(|| self.get("mda")?.get("step"))
    }

    /// Whether this is a later round of the history match that made `previous`.
    pub fn continue_from(&self, previous: &Previous) -> bool {
        match self.round() {
            Some(number) => number.as_u64() > Some(1),
            None => previous.settings.iteration.is_some(),
        }
    }

    /// Fills in what was not given from the round before, if there is one.
    pub fn complete(mut self, earlier: Option<&Settings>, groups: &[&str]) -> Outcome<Settings> {
        let mut fields = json!({"seed": rand::random::<u32>()});
        if let Some(mut earlier) = earlier.cloned() {
            // Settings that name the groups anew have seen to any that was renamed.
            if self.get("groups").is_some() {
                earlier.groups.retain(|name, _| groups.contains(&name.as_str()));
            }
            if let Some(name) = earlier.groups.keys().find(|name| !groups.contains(&name.as_str()))
            {
                return Err(format!(
                    "--previous has settings for group {name}, which is none of: {}; keep its name \
                     with --parameters {name}=FILE",
                    groups.join(", ")
                )
                .into());
            }
            let next = earlier.iteration.take().map(|done| done + 1);
            if self.get("mda").is_none() {
                earlier.mda = None;
                if self.get("iteration").is_none() {
                    self.0.insert("iteration".into(), next.into());
                }
            }
            fields = serde_json::to_value(earlier)?;
        }
        overlay(&mut fields, Value::Object(self.0));
        Ok(serde_path_to_error::deserialize(fields)
            .map_err(|error| format!("settings: {error}"))?)
    }
}

fn read_json(source: &Path) -> Outcome<Map<String, Value>> {
    if let Some(text) = source.to_str().filter(|text| text.starts_with('{') && !source.exists()) {
        return Ok(serde_json::from_str(text).map_err(|error| format!("--settings: {error}"))?);
    }
    let read =
        || -> Outcome<_> { Ok(serde_json::from_str(&formats::read_text(File::open(source)?)?)?) };
    Ok(read().map_err(|error| format!("{}: {error}", source.display()))?)
}

/// Lays `new` over `old`, field by field. `null` brings back the default, and a method or a
/// localisation of another kind keeps nothing of the old one.
fn overlay(old: &mut Value, new: Value) {
    let differs = |tag| new[tag].is_string() && new[tag] != old[tag];
    let same_kind = !["name", "kind"].into_iter().any(differs);
    match (old, new) {
        (Value::Object(old), Value::Object(new)) if same_kind => {
            for (name, value) in new {
                match old.get_mut(&name) {
                    Some(_) if value.is_null() => drop(old.remove(&name)),
                    Some(field) => overlay(field, value),
                    None => drop(old.insert(name, value)),
                }
            }
        }
        (old, new) => *old = new,
    }
}
