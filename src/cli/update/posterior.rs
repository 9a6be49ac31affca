//! Holds the posterior until it is known which members survived, then writes it as the prior was.

use std::collections::BTreeMap;
use std::fs::File;
use std::path::PathBuf;

use rayon::prelude::*;

use super::destination::Destination;
use super::output::Output;
use super::parameters::{self, Parameters};
use super::placing::Staged;
use super::spool::{self, Selection, Spool};
use crate::analysis::{CellChange, RowSink};
use crate::cli::Outcome;
use crate::formats::{self, Form, Labels};
use crate::model::{Dtype, Result};

pub(super) struct Posterior<'a> {
    output: &'a Output,
    prior: &'a [Parameters],
    places: &'a [Destination],
    spools: Vec<Spool>,
    rows_written: usize,
}

/// What one group adds to a file.
struct Piece {
    group: usize,
    /// `None` for all members.
    column: Option<usize>,
}

impl<'a> Posterior<'a> {
    pub fn new(output: &'a Output, prior: &'a [Parameters], places: &'a [Destination]) -> Self {
        Self { output, prior, places, spools: Vec::new(), rows_written: 0 }
    }

    /// Writes every file, and returns those that still have to be put in place.
    pub fn save(self, members: &[u32]) -> Outcome<Vec<Staged>> {
        let mut files = BTreeMap::<PathBuf, Vec<Piece>>::new();
        for (group, place) in self.places.iter().enumerate() {
            let count = if place.by_member() { members.len() } else { 1 };
            for (column, &id) in members.iter().enumerate().take(count) {
                let column = place.by_member().then_some(column);
                files.entry(place.path_of(id)).or_default().push(Piece { group, column });
            }
        }
        let save = |(path, pieces): (&PathBuf, &Vec<Piece>)| -> Outcome<_> {
            let staged = self.output.stage(path, |file| {
                Ok(pieces.iter().try_for_each(|piece| self.write_piece(piece, members, file))?)
            })?;
            if let Some(extension) = self.places[pieces[0].group].alias {
                self.output.alias(path, &path.with_extension(extension))?;
            }
            Ok(staged)
        };
        let staged: Vec<_> = files.par_iter().map(save).collect::<Outcome<_>>()?;
        Ok(staged.into_iter().flatten().collect())
    }

    fn write_piece(&self, piece: &Piece, members: &[u32], file: &mut File) -> Result<()> {
        let (prior, converted) = (&self.prior[piece.group], self.places[piece.group].converted);
        let own = piece.column.and_then(|column| prior.own_styles.get(&members[column]));
        let style = own.unwrap_or(&prior.style);
        let values = Selection {
            spool: &self.spools[piece.group],
            columns: piece
                .column
                .map_or_else(|| (0..members.len()).collect(), |column| vec![column]),
            rows: parameters::order(prior.names.as_deref(), style.names.as_deref())?,
        };
        let form = converted.is_none().then_some(&style.form);
        // One member's table has its id only where the one that was read had it.
        let ids = match piece.column {
            Some(column) => matches!(form, Some(Form::Table(_))).then(|| &members[column..=column]),
            None => Some(members),
        };
        let labels = Labels {
            name: prior.group.name(),
            members: ids,
            keys: style.names.as_deref(),
            group: Some(&prior.group),
            vector: piece.column.is_some(),
            form,
        };
        formats::write_array(converted.unwrap_or(style.format), &values, &labels, file)
    }
}

impl RowSink for Posterior<'_> {
    fn start(&mut self, _: &str, shape: (usize, usize), dtype: Dtype) -> Result<()> {
        let file = tempfile::tempfile_in(self.output.scratch()).map_err(spool::failed)?;
        let by_member = self.places[self.spools.len()].by_member();
        self.spools.push(Spool { file, shape, dtype, by_member });
        self.rows_written = 0;
        Ok(())
    }

    fn write(&mut self, rows: &[f64], changes: &[CellChange]) -> Result<()> {
        self.spools.last().expect("a group was started").write(self.rows_written, rows)?;
        self.rows_written += changes.len();
        Ok(())
    }
}
