//! Diagnostics as pages for people. A page is one file, with no script and no outside request, and
//! all of a client's text goes through maud's escaping. Nothing here knows of HTTP.

mod analysis;
mod chart;
mod colour;
mod data;
mod fields;
mod forecasts;
mod hindcast;
mod influence;
mod overview;
mod rounds;
mod seismic;
mod text;

pub(crate) use analysis::{Baseline, Report, analysis_page, unfinished_page};
use maud::{DOCTYPE, Markup, PreEscaped, html};
pub(crate) use overview::{Job, Lineage, Listed, Node, home_page, session_page};

/// Seconds between reloads of a page that shows unfinished work.
const RELOAD: u32 = 2;

/// Something with a page of its own.
#[derive(Clone)]
pub(crate) struct Link {
    pub name: String,
    pub href: String,
}

impl maud::Render for Link {
    fn render(&self) -> Markup {
        html! { a href=(self.href) { bdi { (self.name) } } }
    }
}

fn page(title: &str, session: Option<&Link>, live: bool, body: Markup) -> String {
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                @if live { meta http-equiv="refresh" content=(RELOAD); }
                title { (title) " · assimilo" }
                link rel="icon" href="data:,";
                style { (PreEscaped(include_str!("page.css"))) }
            }
            body {
                nav aria-label="Breadcrumb" {
                    a href="/" { "assimilo" }
                    @if let Some(session) = session { " / " (session) }
                }
                main { (body) }
            }
        }
    };
    page.into_string()
}

/// A table that scrolls sideways on a phone. Headings that start with `#` are over numbers.
fn table(label: &str, headings: &[&str], rows: Markup) -> Markup {
    html! {
        .scroll tabindex="0" role="region" aria-label=(label) {
            table {
                thead { tr { @for heading in headings {
                    th scope="col" .number[heading.starts_with('#')] { (heading.trim_start_matches('#')) }
                } } }
                tbody { (rows) }
            }
        }
    }
}
