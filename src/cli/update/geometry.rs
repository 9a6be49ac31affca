//! A group's grid, mask and other geometry, from the flags.

use std::path::Path;

use super::files::Files;
use super::plan::{Flag, Input};
use crate::model::{Grid, Group, Result, fail};

#[derive(Clone, Copy)]
pub(super) struct Geometry<'a> {
    pub files: Files<'a>,
    pub name: &'a str,
    /// Whether the flags that name no group are for this one too.
    pub shared: bool,
}

impl Geometry<'_> {
    pub fn input(&self, flag: Flag) -> Option<&Input> {
        match self.shared {
            true => self.files.plan.find(flag, self.name),
            false => self.files.plan.own(flag, self.name),
        }
    }

    /// The group with its grid and its mask, if it has either. `lattice` is a surface's own.
    pub fn cells(&self, lattice: Option<Group>) -> Result<Option<Group>> {
        let group = self.grid()?.or(lattice);
        let Some(active) = self.input(Flag::Active) else { return Ok(group) };
        self.files.read(active, |reader, file| {
            let mask = reader.mask(file)?;
            let group = group.map_or_else(|| Group::new(self.name, mask.len()), Ok)?;
            group.with_active(&mask).map(Some)
        })
    }

    fn grid(&self) -> Result<Option<Group>> {
        let (grid, spacing) = (self.input(Flag::Grid), self.input(Flag::Spacing));
        let Some(shape) = grid.and_then(Input::numbers) else {
            return match (grid, spacing) {
                (Some(grid), _) if !Path::new(&grid.value).exists() => fail!(
                    InvalidOption,
                    "--grid {} is neither a file nor a list of numbers such as 60,60,7",
                    grid.value
                ),
                (_, Some(_)) => {
                    fail!(
                        InvalidOption,
                        "--spacing needs a --grid such as 60,60,7 for {}",
                        self.name
                    )
                }
                (Some(grid), None) => {
                    self.files.read(grid, |reader, file| reader.grid(file, self.name)).map(Some)
                }
                (None, None) => Ok(None),
            };
        };
        let mut grid = Grid::new(&shape)?;
        if let Some(spacing) = spacing {
            let Some(sizes) = spacing.numbers() else {
                let text = &spacing.value;
                fail!(InvalidOption, "--spacing {text} is not a list of numbers such as 8,8,4");
            };
            grid = grid.with_spacing(&sizes)?;
        }
        Ok(Some(Group::on_grid(self.name, grid)))
    }

    /// Adds what says how the cells are related.
    pub fn relate(&self, mut group: Group) -> Result<Group> {
        let files = &self.files;
        if let Some(input) = self.input(Flag::Graph) {
            let graph = files.read(input, |reader, file| reader.graph(file, &group))?;
            group = group.with_graph(graph)?;
        }
        if let Some(input) = self.input(Flag::Coordinates) {
            group = files.read(input, |reader, file| {
                group.with_coordinates(reader.array(file, "")?.0.into_f64())
            })?;
        }
        if let Some(input) = self.input(Flag::Regions) {
            group = files.read(input, |reader, file| group.with_regions(reader.labels(file)?))?;
        }
        if let Some(input) = self.input(Flag::Precision) {
            let fits = |rows, _| group.check_entries("the precision's rows", rows);
            let precision = files.read(input, |reader, file| reader.sparse(file, &fits))?;
            group = group.with_precision(precision)?;
        }
        Ok(group)
    }
}
