//! Finds each observation among those of the last round, whatever order they come in.

use std::collections::HashMap;

use assimilo_model::{Fitted, ObservationSet, Result, fail};

/// A hash that no release may change, since rounds keep it. It is Fowler, Noll and Vo's.
pub(super) fn digest(bytes: impl IntoIterator<Item = u8>) -> u64 {
    bytes.into_iter().fold(0xcbf2_9ce4_8422_2325, |hash, byte| {
        (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3)
    })
}

/// A digest of each row's key, or none.
pub(super) fn keys(set: &ObservationSet) -> Vec<u64> {
    set.keys().into_iter().flatten().map(|key| digest(key.bytes())).collect()
}

/// Each of the set's rows among those whose keys were kept under `name`. Rows are taken as they come
/// if there are no keys to go by, as from release 0.2.0.
pub(super) fn rows(set: &ObservationSet, fitted: &Fitted, name: &str) -> Result<Vec<usize>> {
    let (now, then) = (keys(set), fitted.u64s(name).unwrap_or(&[]));
    let as_they_come = Vec::from_iter(0..set.size());
    if now == then || now.len() != then.len() {
        return Ok(as_they_come);
    }
    let mut places = HashMap::<_, _>::from_iter(then.iter().zip(0..));
    let found = Vec::from_iter(now.iter().map(|key| places.remove(key)));
    let Some(new) = found.iter().position(Option::is_none) else {
        return Ok(found.into_iter().flatten().collect());
    };
    // Keys may be spelt anew, as long as nothing says that the rows have moved.
    if found.iter().zip(0..).any(|(then, now)| then.is_some_and(|then| then != now)) {
        fail!(
            MdaConflict,
            "observation set {} has its rows in another order than in the last iteration, which had no \
             {}; keep the same observations, or start again at iteration 1",
            set.name(),
            set.label(new)
        );
    }
    Ok(as_they_come)
}
