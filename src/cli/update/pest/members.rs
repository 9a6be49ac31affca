//! PEST's members have names, and the analysis wants ids that last from round to round.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use crate::analysis::Record;
use crate::cli::Outcome;
use crate::cli::update::previous::Previous;
use crate::formats::pest::{BASE, Ensemble};
use crate::model::{Result, fail};

pub(super) struct Members {
    /// Every member that any round has had, by its name in lower case.
    pub by_name: BTreeMap<String, u32>,
    /// Of those in this round, in the order of the file of parameters.
    pub ids: Vec<u32>,
    pub names: Vec<String>,
    pub rows: Vec<usize>,
    /// Those of the round before that the file lacks, as it does after PEST++ has dropped a run.
    gone: Vec<u32>,
}

/// A number is its own id. Other names get the least free ones, in their alphabetical order.
fn number(names: &[String]) -> BTreeMap<String, u32> {
    let own_id = |name: &str| match name {
        "base" => Some(BASE),
        _ => name.parse().ok().filter(|id: &u32| id.to_string() == name && *id != BASE),
    };
    let names: BTreeSet<_> = names.iter().map(|name| name.to_lowercase()).collect();
    let taken: BTreeSet<_> = names.iter().filter_map(|name| own_id(name)).collect();
    let mut free = (0..).filter(|id| !taken.contains(id));
    names
        .into_iter()
        .filter_map(|name| Some((name.clone(), own_id(&name).or_else(|| free.next())?)))
        .collect()
}

impl Members {
    pub fn new(prior: &Ensemble, previous: Option<&Previous>) -> Result<Self> {
        let before = previous.and_then(|previous| previous.study.pest.as_ref());
        let by_name =
            before.map_or_else(|| number(&prior.members), |before| before.members.clone());
        let (mut ids, mut names, mut rows) = (Vec::new(), Vec::new(), Vec::new());
        for (row, name) in prior.members.iter().enumerate() {
            let Some(&id) = by_name.get(&name.to_lowercase()) else {
                fail!(UnknownName, "it has the member {name}, which --previous does not know");
            };
            if !previous.is_some_and(|previous| previous.dropped(id)) {
                ids.push(id);
                names.push(name.clone());
                rows.push(row);
            }
        }
        let earlier = previous.iter().flat_map(|previous| &previous.members);
        let gone = earlier.copied().filter(|id| !ids.contains(id)).collect();
        Ok(Self { by_name, ids, names, rows, gone })
    }

    /// The place of a member among those of this round, or `None` if it was left out before.
    pub fn place(&self, name: &str) -> Result<Option<usize>> {
        let Some(id) = self.by_name.get(&name.to_lowercase()) else {
            fail!(UnknownName, "it has the member {name}, which the parameters lack");
        };
        Ok(self.ids.iter().position(|own| own == id))
    }

    /// Names each member that was left out. `absent` are those that `responses` lacks.
    pub fn annotate(&self, record: &mut Record, absent: &[u32], responses: &Path) -> Outcome {
        for id in &self.gone {
            let dropped = serde_json::json!({"id": id, "detail": "the parameters lack it"});
            record.dropped_members.push(serde_json::from_value(dropped)?);
        }
        record.dropped_members.sort_by_key(|dropped| dropped.id);
        for dropped in &mut record.dropped_members {
            if absent.contains(&dropped.id) {
                dropped.detail = format!("{} has no run of it", responses.display());
            }
            let name = self.by_name.iter().find(|(_, id)| **id == dropped.id).map(|own| own.0);
            if let Some(name) = name.filter(|name| **name != dropped.id.to_string()) {
                dropped.detail = format!("{name}: {}", dropped.detail);
            }
        }
        Ok(())
    }
}
