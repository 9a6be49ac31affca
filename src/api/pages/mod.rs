//! Pages for people, and the diagnostics behind them.

use super::Routes;

pub(super) fn add(_: &mut Routes) {}
