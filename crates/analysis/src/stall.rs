//! Whether an iteration has stopped gaining, whatever its method expects.

use crate::record::IterationRecord;

/// The members of a sound posterior have a misfit of 1 to 2, and wander within that as they settle.
pub(crate) const SETTLED: f64 = 2.0;

/// Two rounds must together remove this share of the misfit. One may fail, and be taken back.
const LEAST_GAIN: f64 = 0.1;

/// Misfits that agree to this share come from the same responses.
const SAME: f64 = 1e-7;

/// `misfits` are those of the ensembles so far, oldest first.
pub(crate) fn has_stalled(misfits: &[f64]) -> bool {
    let [earlier @ .., before, last] = misfits else { return false };
    let best = earlier.iter().copied().fold(f64::INFINITY, f64::min);
    *last > SETTLED && before.min(*last) > (1.0 - LEAST_GAIN) * best
}

/// The earlier ensemble whose misfit the last one repeats, though there was much to gain.
pub(crate) fn repeats(misfits: &[f64]) -> Option<usize> {
    let (last, earlier) = misfits.split_last().filter(|(last, _)| **last > SETTLED)?;
    earlier.iter().position(|misfit| (misfit - last).abs() <= SAME * last)
}

/// Corrects the method's hopes by what the rounds have achieved.
pub(crate) fn temper(mut record: IterationRecord) -> IterationRecord {
    record.another_round_pays &=
        !has_stalled(&record.misfits) && repeats(&record.misfits).is_none();
    record
}
