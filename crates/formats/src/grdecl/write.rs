//! Writes one keyword, with repeat counts.

use std::io::{self, Write};

use crate::choice::holds_reals;
use assimilo_model::Dtype;

const LINE_WIDTH: usize = 78;

pub(crate) struct Writer<W> {
    out: W,
    dtype: Dtype,
    /// Simulators refuse a decimal point in a region's number.
    whole_numbers: bool,
    run: (usize, f64),
    width: usize,
    item: Vec<u8>,
}

impl<W: Write> Writer<W> {
    pub fn start(mut out: W, keyword: &str, dtype: Dtype) -> io::Result<Self> {
        writeln!(out, "{keyword}")?;
        let whole_numbers = !holds_reals(keyword);
        Ok(Self { out, dtype, whole_numbers, run: (0, 0.0), width: 0, item: Vec::new() })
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
        if count == 0 {
            return Ok(());
        }
        let (item, mut digits) = (&mut self.item, zmij::Buffer::new());
        item.clear();
        item.push(b' ');
        if count > 1 || value.is_nan() {
            write!(item, "{count}*")?;
        }
        let number = match self.dtype {
            _ if value.is_nan() => "",
            Dtype::F32 => digits.format(value as f32),
            Dtype::F64 => digits.format(value),
        };
        let whole = number.strip_suffix(".0").filter(|_| self.whole_numbers);
        item.extend_from_slice(whole.unwrap_or(number).as_bytes());
        if self.width + item.len() > LINE_WIDTH {
            self.out.write_all(b"\n")?;
            self.width = 0;
        }
        self.width += item.len();
        self.out.write_all(item)
    }

    pub fn finish(mut self) -> io::Result<()> {
        self.end_run()?;
        self.out.write_all(b"\n/\n")
    }
}
