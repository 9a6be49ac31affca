//! A sparse matrix whose rows are shifted copies of a few, as those of an operator on a grid are.

use std::collections::HashMap;

/// The most stencils that a builder compares a new row with.
const REMEMBERED: usize = 1 << 16;

/// A row's columns and weights.
pub type Entries = Vec<(usize, f64)>;

/// Row i has stencil `kinds[i]`, with its columns counted from `anchors[i]`. A row that repeats
/// another takes 8 bytes, and one that does not takes about what it would in compressed rows.
#[derive(Clone, Debug)]
pub struct Stencils {
    pub anchors: Vec<u32>,
    pub kinds: Vec<u32>,
    /// Stencil s has the entries `starts[s]..starts[s + 1]` of `offsets` and `weights`.
    pub starts: Vec<u64>,
    /// They wrap around, to stand for negative ones.
    pub offsets: Vec<u32>,
    pub weights: Vec<f64>,
}

impl Default for Stencils {
    fn default() -> Self {
        let (anchors, kinds, offsets, weights) = Default::default();
        Self { anchors, kinds, starts: vec![0], offsets, weights }
    }
}

impl Stencils {
    /// `push` appends the entries of one row, which keep their order.
    pub fn from_rows(rows: usize, push: &mut dyn FnMut(usize, &mut Entries)) -> Self {
        let (mut builder, mut entries) = (Builder::default(), Vec::new());
        for row in 0..rows {
            entries.clear();
            push(row, &mut entries);
            builder.push(entries.iter().copied());
        }
        builder.finish()
    }

    #[inline]
    pub fn rows(&self) -> usize {
        self.kinds.len()
    }

    /// The entries of all rows, counted as if none were shared.
    pub fn entries(&self) -> usize {
        self.kinds.iter().map(|&kind| self.span(kind).len()).sum()
    }

    #[inline(always)]
    fn span(&self, kind: u32) -> std::ops::Range<usize> {
        self.starts[kind as usize] as usize..self.starts[kind as usize + 1] as usize
    }

    /// A row's columns and weights.
    #[inline(always)]
    pub fn row(&self, row: usize) -> impl ExactSizeIterator<Item = (usize, f64)> + Clone {
        let (anchor, span) = (self.anchors[row], self.span(self.kinds[row]));
        let entries = self.offsets[span.clone()].iter().zip(&self.weights[span]);
        entries.map(move |(&offset, &weight)| (anchor.wrapping_add(offset) as usize, weight))
    }

    /// Whether the parts fit together, with every column below `columns`.
    pub fn is_sound(&self, columns: usize) -> bool {
        self.anchors.len() == self.rows()
            && self.starts.is_sorted()
            && self.starts.last() == Some(&(self.offsets.len() as u64))
            && self.offsets.len() == self.weights.len()
            && self.kinds.iter().all(|&kind| (kind as usize) + 1 < self.starts.len())
            && (0..self.rows()).all(|row| self.row(row).all(|entry| entry.0 < columns))
    }

    /// The transpose of a matrix with that many columns.
    pub fn transposed(&self, columns: usize) -> Self {
        let mut ends = vec![0; columns + 1];
        (0..self.rows()).for_each(|row| self.row(row).for_each(|entry| ends[entry.0 + 1] += 1));
        (0..columns).for_each(|column| ends[column + 1] += ends[column]);
        let (mut rows, mut weights) = (vec![0_u32; ends[columns]], vec![0.0; ends[columns]]);
        for row in 0..self.rows() {
            for (column, weight) in self.row(row) {
                (rows[ends[column]], weights[ends[column]]) = (row as u32, weight);
                ends[column] += 1;
            }
        }
        let (mut builder, mut start) = (Builder::default(), 0);
        for &end in &ends[..columns] {
            builder.push((start..end).map(|at| (rows[at] as usize, weights[at])));
            start = end;
        }
        builder.finish()
    }
}

/// A quick hash of a row, to find those that may be equal.
#[inline]
pub fn digest(entries: impl Iterator<Item = (usize, f64)>) -> u64 {
    entries.fold(0, |digest: u64, (column, weight)| {
        (digest.rotate_left(23) ^ weight.to_bits() ^ column as u64)
            .wrapping_mul(0x9e37_79b9_7f4a_7c15)
    })
}

/// Collects rows, and finds those that repeat.
#[derive(Default)]
pub struct Builder {
    matrix: Stencils,
    by_digest: HashMap<u64, u32>,
}

impl Builder {
    pub fn rows(&self) -> usize {
        self.matrix.rows()
    }

    #[inline]
    pub fn push(&mut self, entries: impl Iterator<Item = (usize, f64)> + Clone) {
        let anchor = entries.clone().next().map_or(0, |first| first.0 as u32);
        let Stencils { anchors, offsets, weights, .. } = &mut self.matrix;
        anchors.push(anchor);
        offsets.extend(entries.clone().map(|entry| (entry.0 as u32).wrapping_sub(anchor)));
        weights.extend(entries.map(|entry| entry.1));
        self.end_row();
    }

    /// Makes a stencil of the entries after the last one, unless they repeat an earlier one.
    fn end_row(&mut self) {
        let matrix = &mut self.matrix;
        let (new, first) = (matrix.starts.len() as u32 - 1, matrix.starts[matrix.starts.len() - 1]);
        let (offsets, weights) =
            (&matrix.offsets[first as usize..], &matrix.weights[first as usize..]);
        let is_same = |kind: &u32| {
            let span = matrix.span(*kind);
            matrix.offsets[span.clone()] == *offsets && matrix.weights[span] == *weights
        };
        let kind = matrix.kinds.last().copied().filter(is_same).unwrap_or_else(|| {
            let digest = digest(offsets.iter().map(|&at| at as usize).zip(weights.iter().copied()));
            if self.by_digest.len() == REMEMBERED {
                self.by_digest.clear();
            }
            Some(*self.by_digest.entry(digest).or_insert(new))
                .filter(|kind| *kind != new && is_same(kind))
                .unwrap_or(new)
        });
        matrix.kinds.push(kind);
        if kind == new {
            matrix.starts.push(matrix.offsets.len() as u64);
        } else {
            matrix.offsets.truncate(first as usize);
            matrix.weights.truncate(first as usize);
        }
    }

    pub fn finish(self) -> Stencils {
        let mut matrix = self.matrix;
        matrix.offsets.shrink_to_fit();
        matrix.weights.shrink_to_fit();
        matrix
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rows_come_back_as_they_were_and_repeats_are_kept_once() {
        let row = |i: usize| match i % 3 {
            0 => vec![(i + 2, 0.5), (i, -1.0)],
            1 => vec![],
            _ => vec![(i + 2, 0.5), (i, i as f64)],
        };
        let matrix = Stencils::from_rows(30, &mut |i, out| out.extend(row(i)));
        assert!((0..30).all(|i| matrix.row(i).eq(row(i))));
        assert_eq!((matrix.entries(), matrix.weights.len()), (40, 2 + 10 * 2));
        assert!(matrix.is_sound(32) && !matrix.is_sound(31));

        let back = matrix.transposed(32).transposed(30);
        assert!((0..30).all(|i| back.row(i).eq(row(i).into_iter().rev())));
    }
}
