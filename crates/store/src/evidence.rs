//! What a forecast is conditioned on: observation sets, and an ensemble's responses to them.

use super::error::{Result, refuse};
use super::inputs::LoadedSet;
use super::{ArrayReader, Kind, SetPart, Slot, Store};
use assimilo_analysis::Problem;
use assimilo_model::{self as model, Fault, Group};

pub struct Evidence {
    members: Vec<u32>,
    /// Only those on which a set has an operator.
    groups: Vec<Group>,
    parameters: Vec<ArrayReader>,
    sets: Vec<LoadedSet>,
}

impl Store {
    pub fn load_evidence(
        &self,
        session: &str,
        ensemble: &str,
        sets: &[String],
    ) -> Result<Evidence> {
        let (members, groups, parameters, sets) = self.read(session, |scope| {
            let members = scope.ensemble(ensemble)?.members;
            let pieces =
                |kind, name: &str| scope.pieces(&Slot::new(ensemble, kind, name), &members);
            let (mut operated, mut opened) = (std::collections::BTreeSet::new(), Vec::new());
            for name in sets {
                let (set, responses) = (scope.whole_set(name)?, pieces(Kind::Responses, name)?);
                let own = set.matrices.iter().filter_map(|(part, _)| match part {
                    SetPart::Operator(group) => Some(group.clone()),
                    SetPart::Covariance => None,
                });
                let own: Vec<_> = own.collect();
                if responses.is_none() && own.is_empty() {
                    refuse!(
                        Fault::MissingInput,
                        "ensemble {ensemble} has no responses to {name}; send them first"
                    );
                }
                operated.extend(own);
                let perturbations =
                    pieces(Kind::Perturbations, name)?.filter(|p| p.absent().is_empty());
                let [responses, perturbations] =
                    [responses, perturbations].map(|p| p.map(|p| p.open(scope)).transpose());
                opened.push((set.open(scope)?, responses?, perturbations?));
            }
            let (mut groups, mut parameters) = (Vec::new(), Vec::new());
            for group in &operated {
                if let Some(pieces) = pieces(Kind::Parameters, group)? {
                    groups.push(scope.geometry(group)?.open(scope)?);
                    parameters.push(pieces.open(scope)?);
                }
            }
            Ok((members, groups, parameters, opened))
        })?;
        let groups =
            groups.into_iter().map(|group| group.load()).collect::<model::Result<Vec<_>>>()?;
        let load = |array: Option<ArrayReader>| array.map(|array| array.load()).transpose();
        let sets = sets.into_iter().map(|(set, responses, perturbations)| {
            let (responses, perturbations) = (load(responses)?, load(perturbations)?);
            Ok(LoadedSet { set: set.load(&groups)?, responses, perturbations })
        });
        let sets = sets.collect::<model::Result<_>>()?;
        Ok(Evidence { members, groups, parameters, sets })
    }
}

impl Evidence {
    pub fn problem(&self) -> Problem<'_> {
        let mut problem = Problem::new().member_ids(&self.members);
        for (group, members) in self.groups.iter().zip(&self.parameters) {
            problem = problem.group(group, members);
        }
        for LoadedSet { set, responses, perturbations } in &self.sets {
            let [responses, perturbations] =
                [responses, perturbations].map(|array| array.as_ref().map(|array| array.view()));
            problem = problem.observed_with(set, responses, perturbations);
        }
        problem
    }
}
