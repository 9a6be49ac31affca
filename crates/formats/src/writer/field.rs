//! Writes one member of a field, with a value for every cell of its group.

use std::io;

use super::Labels;
use super::lines::for_each_row;
use crate::choice::keyword_of;
use crate::io::Output;
use crate::{Form, Format, eclipse, grdecl, irap, roff};
use assimilo_model::{Error, Fault, Group, RowSource};

fn refused(fault: Fault, detail: String) -> io::Error {
    io::Error::other(Error::new(fault, detail))
}

/// Visits every cell. An inactive one that has no value gets `blank`.
fn for_each_cell(
    source: &dyn RowSource,
    group: Option<&Group>,
    blank: f64,
    visit: &mut dyn FnMut(f64) -> io::Result<()>,
) -> io::Result<()> {
    let (rows, mut visited) = (source.shape().0, 0);
    for_each_row(source, &mut |at, row| {
        let cell = group.map_or(Some(at as u32), |group| group.cell_of(rows, at));
        let place = cell.map_or(at, |cell| cell as usize);
        (visited..place).try_for_each(|_| visit(blank))?;
        visited = place + 1;
        match cell {
            None if !row[0].is_finite() => visit(blank),
            Some(_) if row[0].is_infinite() => Err(refused(
                Fault::InvalidValue,
                format!("cell {place} is infinite, which this format cannot hold"),
            )),
            _ => visit(row[0]),
        }
    })?;
    (visited..group.map_or(rows, Group::size)).try_for_each(|_| visit(blank))
}

/// Simulators want a number in an inactive cell, and get 0. ROFF and IRAP have a mark for none.
pub(super) fn write(
    format: Format,
    source: &dyn RowSource,
    labels: &Labels,
    out: &mut Output,
) -> io::Result<()> {
    let Labels { name, group, form, .. } = *labels;
    let (dtype, grid) = (source.dtype(), group.and_then(Group::grid));
    if format == Format::Grdecl {
        let keyword = match form {
            Some(Form::Grdecl { keyword }) => keyword.clone(),
            _ => keyword_of(name),
        };
        let mut writer = grdecl::Writer::start(out, &keyword, dtype)?;
        for_each_cell(source, group, 0.0, &mut |value| writer.push(value))?;
        return writer.finish();
    }
    let (mut values, blank) = (Vec::new(), if format == Format::Eclipse { 0.0 } else { f64::NAN });
    let has_voids = matches!(form, Some(Form::Eclipse(own)) if own.beside_volumes);
    for_each_cell(source, group, blank, &mut |value| {
        values.push(if value.is_nan() && has_voids { blank } else { value });
        Ok(())
    })?;
    let fits = |shape: &[usize]| {
        let cells = shape.iter().try_fold(1_usize, |cells, &length| cells.checked_mul(length));
        let detail = || format!("{} values do not fill a grid of {shape:?}", values.len());
        if cells == Some(values.len()) { Ok(()) } else { Err(refused(Fault::WrongShape, detail())) }
    };
    match (format, form) {
        (Format::Roff, Some(Form::Roff(own))) => {
            fits(&own.shape).and_then(|()| own.write(&values, out))
        }
        (Format::Roff, _) => {
            roff::Parameter::of(name, grid).map_err(io::Error::other)?.write(&values, out)
        }
        (Format::Irap, Some(Form::Irap(own))) => {
            fits(&own.shape).and_then(|()| own.write(&values, dtype, out))
        }
        (Format::Irap, _) => {
            irap::Lattice::of(grid).map_err(io::Error::other)?.write(&values, dtype, out)
        }
        _ if values.iter().any(|value| value.is_nan()) => Err(refused(
            Fault::InvalidValue,
            "an active cell has no value, which binary GRDECL cannot hold".into(),
        )),
        (_, Some(Form::Eclipse(own))) => own.write(&values, dtype, out),
        _ => eclipse::Keyword::of(name).write(&values, dtype, out),
    }
}
