//! Reorders the columns of an array in place.

use rayon::prelude::*;

/// The order in which `keys` ascend. If they are themselves an order, this one undoes it.
pub fn sorting(keys: &[usize]) -> Vec<usize> {
    let mut order: Vec<_> = (0..keys.len()).collect();
    order.sort_by_key(|&at| keys[at]);
    order
}

/// Makes entry j of each row what its entry `order[j]` was.
pub fn apply<T: Copy + Send>(order: &[usize], rows: &mut [T]) {
    const ROWS_PER_TASK: usize = 1024;
    if order.is_sorted() {
        return;
    }
    rows.par_chunks_mut(ROWS_PER_TASK * order.len()).for_each(|rows| {
        let mut before = Vec::new();
        for row in rows.chunks_exact_mut(order.len()) {
            before.clear();
            before.extend_from_slice(row);
            row.iter_mut().zip(order).for_each(|(to, &from)| *to = before[from]);
        }
    });
}
