//! The list of sessions, and the page of one.

use std::collections::{HashMap, HashSet};

use chrono::{DateTime, Utc};
use maud::{Markup, html};
use plotters::style::Color;

use super::chart::{self, Axis, Ticks};
use super::colour::{self, INK, LINES};
use super::data::misfit_axis;
use super::text::{counted, number};
use super::{Link, page, table};
use crate::jobs::Progress;
use crate::store::Status;

const MOST_JOBS: usize = 200;

/// Deeper branches of a lineage are indented no further.
const DEEPEST: usize = 8;

/// An analysis, in brief.
#[derive(Clone)]
pub(crate) struct Job {
    pub id: String,
    pub prior: String,
    pub posterior: String,
    /// With its MDA step or its iteration.
    pub method: String,
    pub created: DateTime<Utc>,
    pub status: Status,
    pub progress: Progress,
    pub error: Option<String>,
    pub report: String,
}

/// A session, and its analyses that have not ended.
pub(crate) struct Listed {
    pub session: Link,
    pub created: DateTime<Utc>,
    pub groups: Vec<String>,
    pub queue: Vec<Job>,
}

/// An ensemble.
pub(crate) struct Node {
    pub name: String,
    pub members: usize,
    /// The ensemble that it was made from.
    pub prior: Option<String>,
    pub misfit: Option<f64>,
}

/// The misfit before each step of one MDA schedule or series of iterations, and after the last so far.
pub(crate) struct Lineage {
    pub name: String,
    pub misfits: Vec<Option<f64>>,
}

pub(crate) fn home_page(sessions: &[Listed]) -> String {
    let mut queue: Vec<_> =
        sessions.iter().flat_map(|s| s.queue.iter().map(move |job| (s, job))).collect();
    queue.sort_by_key(|(_, job)| job.created);
    let waiting = html! {
        @for (listed, job) in &queue { tr { td { (listed.session) } (job_cells(job)) } }
    };
    let rows = html! {
        @for listed in sessions { tr {
            td { (listed.session) }
            td { bdi { (super::text::clipped(&listed.groups.join(", "), 100)) } }
            td { (listed.created.format("%Y-%m-%d %H:%M")) }
        } }
    };
    let body = html! {
        h1 { "Sessions" }
        @if sessions.is_empty() { p { "There are none yet. The " a href="/docs" { "API documentation" } " shows how to make one." } }
        @else { (table("Sessions", &["Session", "Groups", "Created, UTC"], rows)) }
        h2 { "Queue" }
        @if queue.is_empty() { p { "Nothing is queued or running." } }
        @else { (table("Queue", &[&["Session"], &JOB_HEADINGS[..]].concat(), waiting)) }
    };
    page("Sessions", None, !queue.is_empty(), body)
}

/// `ensembles` and `jobs` come oldest first.
pub(crate) fn session_page(
    session: &Link,
    ensembles: &[Node],
    jobs: &[Job],
    lineages: &[Lineage],
) -> String {
    let (ended, live): (Vec<_>, Vec<_>) = jobs.iter().partition(|job| job.status.has_ended());
    let rows = |jobs: &mut dyn Iterator<Item = &&Job>| html! { @for job in jobs { tr { (job_cells(job)) } } };
    let body = html! {
        h1 { "Session " bdi { (session.name) } }
        @if !live.is_empty() {
            h2 { "Queued and running" }
            (table("Queued and running", &JOB_HEADINGS, rows(&mut live.iter())))
        }
        .panels.wide {
            section {
                h2 { "Ensembles" }
                @if ensembles.is_empty() { p { "There are none yet." } } @else { (family(ensembles, jobs)) }
            }
            @if !lineages.is_empty() { section { h2 { "Mean misfit over the rounds" } (steps(lineages)) } }
        }
        @if !ended.is_empty() {
            h2 { "Analyses, newest first" }
            (table("Analyses", &JOB_HEADINGS, rows(&mut ended.iter().rev().take(MOST_JOBS))))
            @if ended.len() > MOST_JOBS { p .note { (MOST_JOBS) " of " (ended.len()) " are shown." } }
        }
    };
    page(&session.name, Some(session), !live.is_empty(), body)
}

const JOB_HEADINGS: [&str; 4] = ["Report", "Method", "Submitted, UTC", "Status"];

fn job_cells(job: &Job) -> Markup {
    html! {
        td { a href=(job.report) { bdi { (job.prior) } " → " bdi { (job.posterior) } } }
        td { (job.method) }
        td { (job.created.format("%Y-%m-%d %H:%M:%S")) }
        td { (progress(job)) }
    }
}

pub(super) fn progress(job: &Job) -> Markup {
    html! {
        (job.status.name())
        @if job.status == Status::Running {
            ": " (job.progress.phase) " " progress value=(job.progress.fraction) aria-label="Progress of this phase" {}
        }
        @if let Some(error) = &job.error { ": " (error) }
    }
}

/// Ensembles below those that they were made from.
struct Family<'a> {
    children: HashMap<Option<&'a str>, Vec<&'a Node>>,
    makers: HashMap<&'a str, &'a Job>,
}

fn family(ensembles: &[Node], jobs: &[Job]) -> Markup {
    let (mut children, mut earlier) = (HashMap::<_, Vec<_>>::new(), HashSet::new());
    for node in ensembles {
        // A prior may have been deleted, and its name taken again by a descendant.
        children
            .entry(node.prior.as_deref().filter(|prior| earlier.contains(prior)))
            .or_default()
            .push(node);
        earlier.insert(node.name.as_str());
    }
    let made = jobs.iter().filter(|job| job.status == Status::Succeeded);
    let family =
        Family { children, makers: made.map(|job| (job.posterior.as_str(), job)).collect() };
    html! { ol .lineage { @for root in family.below(None) { (family.branch(root, 0)) } } }
}

impl<'a> Family<'a> {
    fn below(&self, name: Option<&'a str>) -> &[&'a Node] {
        self.children.get(&name).map_or(&[], Vec::as_slice)
    }

    /// An only child follows its prior in the same list; several each start a list of their own.
    fn branch(&self, first: &'a Node, depth: usize) -> Markup {
        let (mut items, mut pending) = (Vec::new(), vec![first]);
        while let Some(node) = pending.pop() {
            let children = self.below(Some(&node.name));
            let nested = children.len() > 1 && depth < DEEPEST;
            let maker = self.makers.get(node.name.as_str()).filter(|_| node.prior.is_some());
            items.push(html! { li {
                @if node.prior.is_some() { "↳ " }
                @if let Some(job) = maker { a href=(job.report) { bdi { (node.name) } } } @else { strong { bdi { (node.name) } } }
                span .note {
                    " " (counted(node.members, "member"))
                    @if let Some(job) = maker { " · " (job.method) }
                    @if let Some(misfit) = node.misfit { " · mean misfit " (number(misfit)) }
                }
                @if nested { @for child in children { ol { (self.branch(child, depth + 1)) } } }
            } });
            pending.extend(children.iter().rev().filter(|_| !nested));
        }
        html! { @for item in items { (item) } }
    }
}

fn steps(lineages: &[Lineage]) -> Markup {
    let points = |lineage: &Lineage| -> Vec<_> {
        let misfits = lineage.misfits.iter().enumerate();
        misfits.filter_map(|(step, misfit)| Some((step as f64, (*misfit)?.log10()))).collect()
    };
    let lines: Vec<_> = lineages.iter().map(points).collect();
    let x = Axis::around("updates", lines.iter().flatten().map(|point| point.0).chain([0.0, 1.0]));
    let y = misfit_axis(lines.iter().flatten().map(|point| point.1));
    let caption = html! { span .note {
        @for (lineage, colour) in lineages.iter().zip(LINES) { (colour::key(colour, &lineage.name)) }
    } };
    html! {
        (chart::chart(caption, [x.with(Ticks::Whole), y], |plot| {
            plot.line(x.ends.map(|end| (end, 0.0)), INK.mix(0.7), 1);
            for (line, colour) in lines.iter().zip(LINES) {
                plot.line(line.iter().copied(), colour.mix(1.0), 3);
                line.iter().for_each(|&point| plot.dot(point, colour.mix(1.0), 5));
            }
        }))
        p .note { "The latest history matches, each named by its last ensemble. Outliers count here, so that rounds compare; the truth has about 1." }
    }
}
