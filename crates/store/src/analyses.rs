//! The life of an analysis, from its acceptance to its end. Each step is one transaction.

use std::collections::BTreeMap;

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::ensembles::{Origin, SlotRecord};
use super::error::{Code, Error, Result, refuse};
use super::inputs::OpenInputs;
use super::records::{Durability, Txn};
use super::uses::check_unchanged;
use super::{
    Backend, Blob, Draft, Ensemble, Inputs, Kind, NewArray, Range, Scope, Slot, Store, check_name,
};
use assimilo_analysis::{Record, Settings};
use assimilo_model::{Fault, Round};

pub(super) const QUEUE: &str = "queue/";

/// Release 0.1.0 kept an analysis's id and its fit under this key. Nothing reads the fit any more,
/// and it goes with that analysis.
const LATEST_PARAMETRIC: &str = "latest/parametric";

/// An analysis that has not ended, among all sessions'. Ids sort by the time of acceptance.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct JobId {
    pub session: String,
    pub id: String,
}

impl JobId {
    fn key(&self) -> String {
        format!("{QUEUE}{}/{}", self.id, self.session)
    }

    /// Those that the transaction sees, oldest first.
    pub(super) fn all(txn: &Txn) -> Result<Vec<Self>> {
        Ok(txn.list(QUEUE, Range::ALL)?.into_iter().map(|(_, job)| job).collect())
    }
}

/// One worker's try at an analysis, known by when it began. Once another has begun, this one can
/// still succeed, with the same result, but can no longer fail or postpone the analysis.
#[derive(Clone, Copy, PartialEq)]
pub struct Attempt(Option<DateTime<Utc>>);

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Request {
    pub prior: String,
    pub observations: Vec<String>,
    pub posterior: String,
    pub settings: Settings,
    /// Whether the client chose the seed.
    pub seeded: bool,
    /// The analysis whose parametric fit is the starting point, if not the one that made the prior.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub start_from: Option<String>,
}

impl Request {
    pub fn round(&self) -> Round<'_> {
        Round { mda: self.settings.mda.as_ref(), iteration: self.settings.iteration }
    }

    fn repeats(&self, first: &Self) -> bool {
        let mut again = self.clone();
        if !again.seeded {
            again.settings.seed = first.settings.seed;
        }
        Self { seeded: first.seeded, ..again } == *first
    }
}

/// Where an analysis stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Status {
    Queued,
    Running,
    Succeeded,
    Failed,
    Cancelled,
}

impl Status {
    pub fn has_ended(self) -> bool {
        !matches!(self, Self::Queued | Self::Running)
    }

    pub fn name(self) -> &'static str {
        ["queued", "running", "succeeded", "failed", "cancelled"][self as usize]
    }
}

/// What one phase of an analysis cost.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct PhaseCost {
    pub name: String,
    pub seconds: f64,
    /// The most memory that the whole process held during the phase; 0 where the system does not
    /// tell.
    pub peak_memory_bytes: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Analysis {
    pub id: String,
    pub request: Request,
    /// Never `Running`: only the worker knows that.
    pub status: Status,
    pub created: DateTime<Utc>,
    pub started: Option<DateTime<Utc>>,
    pub finished: Option<DateTime<Utc>>,
    /// How often a worker began it, not counting those that a shutdown interrupted.
    pub attempts: u32,
    /// How many attempts an outage ended.
    #[serde(default)]
    pub outages: u32,
    /// The estimate, in bytes.
    pub memory: u64,
    pub error: Option<Error>,
    pub record: Option<Record>,
    pub phases: Vec<PhaseCost>,
    pub fitted: Option<Blob>,
    /// Whatever else the job left, by name.
    pub attachments: BTreeMap<String, Blob>,
    /// The analysis that made its prior, which may outlive that ensemble.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub follows: Option<String>,
    /// The keys of its inputs.
    pub(super) reads: Vec<String>,
}

impl Analysis {
    /// The latest.
    pub fn attempt(&self) -> Attempt {
        Attempt(self.started)
    }
}

/// What a successful job hands to the store.
pub struct Products {
    /// The posterior's parameters, by group.
    pub arrays: Vec<(String, NewArray)>,
    pub record: Record,
    pub fitted: Option<Draft>,
    pub attachments: Vec<(String, Draft)>,
}

impl Scope<'_> {
    /// In the order of their acceptance.
    pub fn analyses(&self, range: Range) -> Result<Vec<Analysis>> {
        Ok(self.list("analysis/", range)?.into_iter().map(|(_, analysis)| analysis).collect())
    }

    pub fn analysis(&self, id: &str) -> Result<Analysis> {
        self.need(&format!("analysis/{id}"), &format!("analysis {id}"))
    }

    pub(super) fn save(&self, analysis: &Analysis) -> Result<()> {
        self.put(&format!("analysis/{}", analysis.id), analysis)
    }

    fn job(&self, id: &str) -> JobId {
        JobId { session: self.session.name.clone(), id: id.to_owned() }
    }

    fn enqueue(&self, id: &str) -> Result<()> {
        let job = self.job(id);
        self.txn.put(&job.key(), &job)
    }

    /// The analysis that this request repeats. Fails if its posterior's name is otherwise taken.
    pub fn first_sent(&self, request: &Request) -> Result<Option<Analysis>> {
        let name = &request.posterior;
        check_name("posterior", name)?;
        if let Some(id) = self.get::<String>(&format!("claim/{name}"))? {
            let first = self.analysis(&id)?;
            // With an input deleted and sent anew, the same words would ask for something else.
            let same_inputs = self.has(&format!("inputs/{id}"))?
                || !first.reads.iter().all(|key| self.has(key).unwrap_or(true));
            if request.repeats(&first.request) && same_inputs {
                return Ok(Some(first));
            }
            refuse!(
                Code::NameTaken,
                "ensemble {name} is the posterior of analysis {id}, which differs from this one; \
                 choose another name"
            );
        }
        if self.has(&format!("ensemble/{name}"))? {
            refuse!(
                Code::NameTaken,
                "ensemble {name} exists; choose another name for the posterior"
            );
        }
        Ok(None)
    }

    /// Takes this session's jobs off the queue.
    pub(super) fn drop_queued(&self) -> Result<Vec<JobId>> {
        let all = JobId::all(self.txn)?.into_iter();
        let own: Vec<_> = all.filter(|job| job.session == self.session.name).collect();
        own.iter().try_for_each(|job| self.txn.delete(&job.key())).map(|()| own)
    }

    pub(super) fn end(&self, analysis: &mut Analysis, status: Status) -> Result<()> {
        (analysis.status, analysis.finished) = (status, Some(Utc::now()));
        if status != Status::Succeeded {
            self.release_inputs(analysis)?;
            self.delete(&format!("claim/{}", analysis.request.posterior))?;
        }
        self.txn.delete(&self.job(&analysis.id).key())?;
        self.save(analysis)
    }
}

impl Store {
    /// Every analysis that has not ended, oldest first.
    pub fn unfinished(&self) -> Result<Vec<JobId>> {
        match &self.0 {
            Backend::Embedded(embedded) => embedded.view(JobId::all),
            Backend::Cluster(cluster) => cluster.unfinished(),
        }
    }

    /// Accepts a request whose `inputs` were checked. Also tells whether the analysis is new.
    pub fn accept(
        &self,
        session: &str,
        request: &Request,
        (inputs, memory): (&Inputs, u64),
    ) -> Result<(Analysis, bool)> {
        self.write(session, Vec::new(), |scope| {
            if let Some(first) = scope.first_sent(request)? {
                return Ok((first, false));
            }
            check_unchanged(inputs, &scope.inputs(request)?, "an input of the analysis")?;
            let created = Utc::now();
            let id = format!("{:014x}{:04x}", created.timestamp_micros(), rand::random::<u16>());
            scope.fix_inputs(&id, inputs)?;
            scope.put(&format!("claim/{}", request.posterior), &id)?;
            scope.enqueue(&id)?;
            let analysis = Analysis {
                id,
                request: request.clone(),
                status: Status::Queued,
                created,
                started: None,
                finished: None,
                attempts: 0,
                outages: 0,
                memory,
                error: None,
                record: None,
                phases: Vec::new(),
                fitted: None,
                attachments: BTreeMap::new(),
                follows: scope.ensemble(&request.prior)?.origin.map(|made| made.analysis),
                reads: inputs.keys.clone(),
            };
            scope.save(&analysis).map(|()| (analysis, true))
        })
    }

    /// Counts an attempt and opens the inputs; `None` if the analysis has ended meanwhile.
    pub fn begin(&self, job: &JobId) -> Result<Option<(Analysis, OpenInputs)>> {
        // The count must outlive the process, which takes no sync.
        self.commit(&job.session, Durability::Unsynced, Vec::new(), |txn| {
            let scope = Scope::of(txn, &job.session)?;
            let mut analysis = scope.analysis(&job.id)?;
            if analysis.status.has_ended() {
                return Ok(None);
            }
            let Some(inputs) = scope.fixed_inputs(&job.id)? else {
                refuse!(Fault::Damaged, "the inputs of analysis {} are gone", job.id);
            };
            (analysis.attempts, analysis.started) = (analysis.attempts + 1, Some(Utc::now()));
            scope.save(&analysis)?;
            Ok(Some((analysis, inputs.open(&scope)?)))
        })
    }

    /// Takes back an attempt that a shutdown or an outage interrupted.
    pub fn postpone(&self, job: &JobId, attempt: Attempt) -> Result<Status> {
        self.write(&job.session, Vec::new(), |scope| {
            let mut analysis = scope.analysis(&job.id)?;
            if !analysis.status.has_ended() && analysis.attempt() == attempt {
                (analysis.attempts, analysis.started) = (analysis.attempts.saturating_sub(1), None);
                scope.save(&analysis)?;
            }
            Ok(analysis.status)
        })
    }

    /// Makes the posterior an ensemble, unless the analysis has ended otherwise meanwhile.
    pub fn succeed(
        &self,
        job: &JobId,
        products: Products,
        phases: Vec<PhaseCost>,
    ) -> Result<Status> {
        let Products { arrays, mut record, fitted, attachments } = products;
        // JSON has no infinity or NaN, and a record that held one could never be read back.
        for group in &mut record.groups {
            group.mean_shift = group.mean_shift.min(f64::MAX);
            group.variance_ratio = group.variance_ratio.min(f64::MAX);
        }
        let fit = fitted.as_ref().map(|draft| draft.blob.clone());
        let attached: BTreeMap<_, _> =
            attachments.iter().map(|(name, d)| (name.clone(), d.blob.clone())).collect();
        let (arrays, mut drafts): (Vec<_>, Vec<_>) =
            arrays.into_iter().map(|(group, new)| ((group, new.array), new.draft)).unzip();
        drafts.extend(fitted.into_iter().chain(attachments.into_iter().map(|(_, draft)| draft)));
        self.write(&job.session, drafts, |scope| {
            let mut analysis = scope.analysis(&job.id)?;
            if analysis.status.has_ended() {
                return Ok(analysis.status);
            }
            let Request { prior, posterior, settings, .. } = &analysis.request;
            for (group, array) in &arrays {
                let slot = Slot::new(posterior, Kind::Parameters, group);
                scope.put(
                    &slot.key(),
                    &SlotRecord { rows: array.rows, whole: Some(array.clone()) },
                )?;
            }
            let origin = Some(Origin {
                analysis: job.id.clone(),
                prior: prior.clone(),
                mda: settings.mda.clone(),
                iteration: settings.iteration,
                fitted: fit.clone(),
            });
            let ensemble =
                Ensemble { created: Utc::now(), members: record.members.clone(), origin };
            scope.put(&format!("ensemble/{posterior}"), &ensemble)?;
            (analysis.record, analysis.phases) = (Some(record.clone()), phases.clone());
            (analysis.fitted, analysis.attachments) = (fit.clone(), attached.clone());
            scope.end(&mut analysis, Status::Succeeded).map(|()| Status::Succeeded)
        })
    }

    /// Ends an analysis with the error of an attempt, or of a worker that could not begin one.
    pub fn fail(
        &self,
        job: &JobId,
        attempt: Option<Attempt>,
        error: &Error,
        phases: &[PhaseCost],
    ) -> Result<Status> {
        self.write_even_if_full(&job.session, |scope| {
            let mut analysis = scope.analysis(&job.id)?;
            if !analysis.status.has_ended() && attempt.is_none_or(|own| own == analysis.attempt()) {
                (analysis.error, analysis.phases) = (Some(error.clone()), phases.to_vec());
                scope.end(&mut analysis, Status::Failed)?;
            }
            Ok(analysis.status)
        })
    }

    /// An analysis that has ended stays as it is.
    pub fn cancel(&self, job: &JobId) -> Result<Analysis> {
        self.write_even_if_full(&job.session, |scope| {
            let mut analysis = scope.analysis(&job.id)?;
            if !analysis.status.has_ended() {
                scope.end(&mut analysis, Status::Cancelled)?;
            }
            Ok(analysis)
        })
    }

    /// Deletes the record of an analysis that has ended. Its posterior stays.
    pub fn delete_analysis(&self, session: &str, id: &str) -> Result<()> {
        self.write_even_if_full(session, |scope| {
            let analysis = scope.analysis(id)?;
            if !analysis.status.has_ended() {
                refuse!(Code::InUse, "analysis {id} has not ended; cancel it first");
            }
            let claim = format!("claim/{}", analysis.request.posterior);
            if scope.get::<String>(&claim)?.is_some_and(|owner| owner == id) {
                scope.delete(&claim)?;
            }
            if scope.get::<(String, Blob)>(LATEST_PARAMETRIC)?.is_some_and(|(owner, _)| owner == id)
            {
                scope.delete(LATEST_PARAMETRIC)?;
            }
            scope.release_inputs(&analysis)?;
            scope.delete(&format!("analysis/{id}"))
        })
    }
}
