//! Writes one keyword, with repeat counts.

use std::io::{self, Write};

use crate::choice::holds_reals;
use crate::text::Shortest;
use assimilo_model::Dtype;

const LINE_WIDTH: usize = 78;

pub(crate) struct Writer<W> {
    out: W,
    dtype: Dtype,
    /// Simulators refuse a decimal point in a region's number.
    whole_numbers: bool,
    run: (usize, f64),
    width: usize,
}

impl<W: Write> Writer<W> {
    pub fn start(mut out: W, keyword: &str, dtype: Dtype) -> io::Result<Self> {
        writeln!(out, "{keyword}")?;
        let whole_numbers = !holds_reals(keyword);
        Ok(Self { out, dtype, whole_numbers, run: (0, 0.0), width: 0 })
    }

    pub fn push(&mut self, value: f64) -> io::Result<()> {
        if value.to_bits() != self.run.1.to_bits() {
            self.end_run()?;
        }
        self.run = (self.run.0 + 1, value);
        Ok(())
    }

    fn end_run(&mut self) -> io::Result<()> {
        let (count, value) = std::mem::take(&mut self.run);
        let mut number = Shortest(value, self.dtype).to_string();
        if self.whole_numbers && number.ends_with(".0") {
            number.truncate(number.len() - 2);
        }
        let item = match count {
            0 => return Ok(()),
            _ if value.is_nan() => format!(" {count}*"),
            1 => format!(" {number}"),
            _ => format!(" {count}*{number}"),
        };
        if self.width + item.len() > LINE_WIDTH {
            self.out.write_all(b"\n")?;
            self.width = 0;
        }
        self.width += item.len();
        self.out.write_all(item.as_bytes())
    }

    pub fn finish(mut self) -> io::Result<()> {
        self.end_run()?;
        self.out.write_all(b"\n/\n")
    }
}
