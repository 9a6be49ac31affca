//! Drives the real binary over HTTP.

mod analyses;
mod arrays;
mod contract;
mod files;
mod methods;
mod pages;
mod refusals;
mod resources;
mod server;
mod study;
#[path = "../support/mod.rs"]
mod support;
