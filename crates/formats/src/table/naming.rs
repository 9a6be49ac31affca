//! The columns that together say what a row is of: a key, or a vector with its well, cell or
//! region, or a property at a depth in a well, or a point on the map.

use super::header::{Header, Role};
use super::rows::{Row, Table};
use crate::choice::among;
use crate::eclipse::is_completion;
use crate::points::{self, Depth, Name};
use assimilo_model::Result;

pub(super) const WELL: &str = "well wellname wellid wgname";

/// What map coordinates are called, besides x, y and z.
pub(super) const AXES: [&str; 3] = [
    "east easting utmx xutm xutme utme xcoord xcoordinate",
    "north northing utmy yutm yutmn utmn ycoord ycoordinate",
    "tvd tvdss ztvdss tvdmsl trueverticaldepth",
];

/// What a formation tester measures.
const IN_A_WELL: &str = "PRESSURE SGAS SOIL SWAT";

#[derive(Clone, Default)]
pub(super) struct Naming {
    /// A column that holds whole keys, or perhaps only vectors.
    pub key: Option<usize>,
    vector: Option<usize>,
    pub well: Option<usize>,
    local_grid: Option<usize>,
    number: Option<usize>,
    cell: Option<[usize; 3]>,
    /// The measured depth, then the vertical.
    depths: Vec<(usize, Option<Depth>)>,
    /// East and north, of a point in a well.
    place: Option<[usize; 2]>,
    point: Option<[usize; 2]>,
}

/// A length as a key has it: to the centimetre, if it is in metres.
pub(crate) fn length(number: f64) -> f64 {
    (100.0 * number).round() / 100.0 + 0.0
}

/// Whether a name is one of a summary's, such as `WOPR`.
fn is_mnemonic(name: &str) -> bool {
    (3..=8).contains(&name.len())
        && name.starts_with(['A', 'B', 'C', 'F', 'G', 'L', 'R', 'S', 'W'])
        && name.bytes().all(|c| c.is_ascii_uppercase() || c.is_ascii_digit() || c == b'_')
        && !among(IN_A_WELL, name)
}

impl Naming {
    pub fn keyed(key: Option<usize>) -> Self {
        Self { key, ..Self::default() }
    }

    /// Gives roles to the columns that it uses. Their names have a meaning only beside a value or a
    /// well: in a wide table, `depth` is a series like any other.
    pub fn take(header: &mut Header) -> Self {
        let mut own = Self::keyed(header.column(Role::Key));
        own.well = header.claim(WELL, Role::Part);
        let vectors = "keyword variable quantity property mnemonic";
        let named = own.key.or(own.well).or(header.find(vectors)).is_some();
        if !header.has(Role::Value) && (named || !header.has_times()) && header.roles.len() > 1 {
            header.claim("obs", Role::Value);
        }
        if !header.has(Role::Value) && own.well.is_none() {
            return own;
        }
        let axes = [0, 1, 2].map(|axis| {
            let role = Role::Axis(axis);
            if header.has(role) { None } else { header.claim(AXES[axis], role) }
        });
        if own.key.is_none() && header.has(Role::Value) {
            own.vector = header.claim(vectors, Role::Part);
        }
        let mut claim = |names| header.claim(names, Role::Part);
        own.well = own.well.or_else(|| claim("group groupname"));
        own.local_grid = claim("lgr lgrname");
        own.number = claim("number num nums region segment completion");
        if let [Some(i), Some(j), Some(k)] = ["i", "j", "k"].map(&mut claim) {
            own.cell = Some([i, j, k]);
        }
        let along = claim("md measureddepth mdmsl mdrkb").map(|at| (at, Some(Depth::Measured)));
        own.depths.extend(along.or_else(|| Some((claim("depth")?, None))));
        own.depths.extend(axes[2].map(|column| (column, Some(Depth::Vertical))));
        while claim("zone layer formation region nx ny").is_some() {}
        if let (false, [Some(x), Some(y), _]) = (named, axes) {
            own.point = Some([x, y]);
        }
        if let [Some(x), Some(y)] = [0, 1].map(|axis| header.column(Role::Axis(axis))) {
            own.place = Some([x, y]);
        }
        own
    }

    /// The naming of a table whose rows are told apart by their x and y alone.
    pub fn of_pixels(header: &Header) -> Option<Self> {
        let own = &header.naming;
        let named = own.key.or(own.well).or(own.vector).is_some() || header.has_times();
        let point = [header.column(Role::Axis(0))?, header.column(Role::Axis(1))?];
        (!named).then(|| Self { point: Some(point), ..Self::default() })
    }

    /// Whether each row says what it is of, in a table with one column of values.
    pub fn names_rows(&self, header: &Header) -> bool {
        self.key.or(self.vector).is_some()
            || self.point.is_some()
            || self.well.is_some() && header.has_times()
    }

    /// The column to point at when a name is at fault.
    pub fn column(&self) -> usize {
        self.key.or(self.vector).or(self.well).unwrap_or(0)
    }

    /// Of a table of wells' columns, those that are measurements. An RFT table has many others.
    pub fn measured(&self, header: &Header, mut columns: Vec<usize>) -> Vec<usize> {
        let tested = |&column: &usize| among(IN_A_WELL, &title(header, column).to_uppercase());
        if !self.depths.is_empty() && columns.iter().any(tested) {
            columns.retain(tested);
        }
        columns
    }

    /// A row's name, with the vector from a column's `title` if there is one. A point in a well has
    /// a name for each kind of depth.
    pub fn names(&self, table: &mut Table, row: &Row, title: Option<&str>) -> Result<Vec<Name>> {
        let mut length_in = |column| table.number(row, column).map(length);
        if let Some([x, y]) = self.point {
            return Ok(vec![points::on_the_map(length_in(x)?, length_in(y)?).into()]);
        }
        let text = |column: Option<usize>| column.map_or("", |column| row.text(column));
        let (vector, well) = (title.unwrap_or(text(self.key.or(self.vector))), text(self.well));
        let has_well =
            vector.strip_suffix(well).is_some_and(|rest| rest.len() >= 4) && !well.is_empty();
        let is_vector = is_mnemonic(vector) || among(IN_A_WELL, vector);
        let is_whole = vector.contains([':', '@']) || vector.is_empty() && self.vector.is_some();
        if is_whole || self.key.is_some() && (has_well || !is_vector) {
            return Ok(vec![vector.to_owned().into()]);
        }
        let joined = |parts: &[&str]| {
            Vec::from_iter(parts.iter().copied().filter(|part| !part.is_empty())).join(":")
        };
        if is_mnemonic(vector) {
            let whole = |column| text(column).trim_end_matches(".0");
            let cell = self.cell.map(|cell| cell.map(|column| whole(Some(column))));
            let cell = cell.filter(|cell| !cell.contains(&"")).map(|cell| cell.join(","));
            let (at, grid) = (cell.as_deref().unwrap_or(whole(self.number)), text(self.local_grid));
            let name = match vector.as_bytes() {
                [b'F', ..] if ["", "FIELD"].contains(&&*well.to_uppercase()) => vector.to_owned(),
                [b'A' | b'B' | b'R', ..] if !at.is_empty() => joined(&[vector, at]),
                _ if is_completion(vector) => joined(&[vector, well, at]),
                [b'C' | b'S', ..] => joined(&[vector, well, at]),
                [b'L', b'W', ..] => joined(&[vector, grid, well]),
                [b'L', ..] => joined(&[vector, grid, well, at]),
                _ => joined(&[vector, well]),
            };
            return Ok(vec![name.into()]);
        }
        let mut names = Vec::new();
        let place = self.place.and_then(|[x, y]| Some([length_in(x).ok()?, length_in(y).ok()?]));
        let place = place.filter(|place| place.iter().all(|x| x.is_finite()));
        for &(column, depth) in &self.depths {
            let number = length_in(column)?;
            if !number.is_nan() {
                let text = joined(&[vector, well, &number.to_string()]);
                names.push(Name { text, depth, place });
            }
        }
        if names.is_empty() {
            names.push(joined(&[vector, well]).into());
        }
        Ok(names)
    }
}

/// A column's name without its unit.
pub(super) fn title(header: &Header, column: usize) -> &str {
    let text = header.row.text(column);
    text.split_once(['(', '[']).map_or(text, |(name, _)| name.trim_end())
}
