//! Front ends and workers in processes of their own. `.ci/cluster` runs these.

mod bucket;
#[cfg(target_arch = "x86_64")]
mod processors;
mod records;
mod seaweed;
mod set_up;
mod wire;
#[cfg(debug_assertions)]
mod workers;
