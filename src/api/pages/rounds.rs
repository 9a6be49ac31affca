//! The iterations or MDA steps that led to an analysis.

use super::members::{Members, unless_gone};
use crate::analysis::diagnostics::{FINDINGS, Findings, FirstRound, Schedule};
use crate::api::Reply;
use crate::model::{self, RowSource};
use crate::report::Baseline;
use crate::store::{self, Analysis, ArrayReader, BlobReader, Kind, Request, Scope};

/// The fit is read for the first round and this many of the latest, since each may take megabytes.
const MOST_READ: usize = 10;

/// The rounds before this one, latest first, as far as their analyses are still there.
pub(super) fn earlier_rounds(scope: &Scope, analysis: &Analysis) -> store::Result<Vec<Analysis>> {
    let mut rounds = Vec::<Analysis>::new();
    loop {
        let later = rounds.last().unwrap_or(analysis);
        let number = later.request.round().number();
        if number <= 1 {
            return Ok(rounds);
        }
        // The analyses of release 0.1.0 do not say which they follow.
        let id = match &later.follows {
            Some(id) => Some(id.clone()),
            None => Members::prior(scope, later)?.and_then(|prior| prior.maker().cloned()),
        };
        let earlier = id.map(|id| unless_gone(scope.analysis(&id))).transpose()?.flatten();
        match earlier.filter(|earlier| earlier.request.round().number() == number - 1) {
            Some(earlier) => rounds.push(earlier),
            None => return Ok(rounds),
        }
    }
}

/// What the earlier rounds have left, opened but not yet read.
pub(super) struct Rounds {
    /// Latest first.
    earlier: Vec<(Analysis, Option<BlobReader>)>,
    arrays: Option<Arrays>,
}

/// What it takes to compare an iterate with the first prior, besides the findings.
struct Arrays {
    first_responses: Vec<Option<ArrayReader>>,
    posterior: Vec<(String, ArrayReader)>,
}

/// The first round of a later iteration.
pub(super) struct First {
    findings: Findings,
    baseline: Baseline,
    arrays: Arrays,
}

impl Rounds {
    pub fn open(scope: &Scope, analysis: &Analysis) -> store::Result<Self> {
        let mut rounds = Self { earlier: Vec::new(), arrays: None };
        for (back, earlier) in earlier_rounds(scope, analysis)?.into_iter().enumerate() {
            let read = back < MOST_READ || earlier.request.round().number() == 1;
            let findings = earlier.attachments.get(FINDINGS).filter(|_| read);
            let findings = findings.map(|blob| scope.open(blob)).transpose()?;
            rounds.earlier.push((earlier, findings));
        }
        if let Some(first) = rounds.first().filter(|_| analysis.request.round().iteration.is_some())
            && let Some(posterior) = Members::posterior(scope, analysis)?
        {
            rounds.arrays = Some(Arrays::open(scope, first, &posterior)?);
        }
        Ok(rounds)
    }

    /// Round 1, if it is an earlier one and is still there.
    pub fn first(&self) -> Option<&Analysis> {
        self.earlier.last().map(|round| &round.0).filter(|own| own.request.round().number() == 1)
    }

    pub fn load(mut self, request: &Request) -> Reply<(Schedule, Option<First>)> {
        let round = request.round();
        let unfinished = round.mda.is_some_and(|mda| mda.step < mda.weights.len());
        let ends = [request.prior.as_str(), &request.posterior];
        let mut schedule = Schedule::new(round.number().saturating_sub(1), ends, unfinished);
        let mut first = None;
        for (Analysis { request, record, .. }, findings) in self.earlier.into_iter().rev() {
            let Some(record) = record else { continue };
            let bytes = findings.map(|blob| blob.read_all()).transpose()?;
            let findings = bytes.map(|bytes| Findings::from_bytes(&bytes)).transpose()?;
            let updates = request.round().number().saturating_sub(1);
            schedule.add(updates, &request.prior, &record, findings.as_ref());
            if let Some(findings) = findings.filter(|_| updates == 0) {
                let baseline = Baseline {
                    first_prior: Some(request.prior),
                    innovations: schedule.first_innovations.clone(),
                    coverage: findings.prior_summary(&record).coverage,
                };
                first = self.arrays.take().map(|arrays| First { findings, baseline, arrays });
            }
        }
        Ok((schedule, first))
    }
}

impl Arrays {
    fn open(scope: &Scope, first: &Analysis, posterior: &Members) -> store::Result<Self> {
        let prior = Members::prior(scope, first)?;
        let responses = first.request.observations.iter().map(|set| match &prior {
            Some(prior) => prior.open(scope, Kind::Responses, set),
            None => Ok(None),
        });
        let mut arrays =
            Self { first_responses: responses.collect::<store::Result<_>>()?, posterior: vec![] };
        for group in &scope.session.groups {
            let members = posterior.open(scope, Kind::Parameters, &group.name)?;
            arrays.posterior.extend(members.map(|members| (group.name.clone(), members)));
        }
        Ok(arrays)
    }
}

impl First {
    /// Makes its prior the one that these later findings are drawn against.
    pub fn become_baseline(self, later: &mut Findings) -> Reply<Baseline> {
        let Arrays { first_responses, posterior } = &self.arrays;
        let load =
            |stored: &Option<ArrayReader>| stored.as_ref().map(ArrayReader::load).transpose();
        let responses = first_responses.iter().map(load).collect::<model::Result<_>>()?;
        let posterior: Vec<_> =
            posterior.iter().map(|(name, own)| (name.as_str(), own as &dyn RowSource)).collect();
        later.since(FirstRound { findings: self.findings, responses }, &posterior)?;
        Ok(self.baseline)
    }
}
