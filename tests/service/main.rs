//! Drives the real binary over HTTP. `.ci/cluster` runs the same tests with NATS and S3.

mod access;
mod analyses;
mod arrays;
mod cluster;
mod contract;
mod crashes;
mod faults;
mod files;
mod forecasts;
mod iteration;
mod limits;
mod maps;
mod methods;
mod named;
mod nats;
mod pages;
mod proxies;
mod refusals;
mod released;
mod resources;
mod server;
mod stored;
mod study;
mod telemetry;
mod walk_through;
