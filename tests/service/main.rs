//! Drives the real binary over HTTP.

mod access;
mod analyses;
mod arrays;
mod contract;
mod crashes;
mod faults;
mod files;
mod limits;
mod methods;
mod pages;
mod readme;
mod refusals;
mod resources;
mod server;
mod stored;
mod study;
#[path = "../support/mod.rs"]
mod support;
mod telemetry;
