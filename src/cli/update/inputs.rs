//! Reads the files that the flags name.

use std::fs::File;
use std::path::Path;

use ndarray::Array2;

use super::args::{Args, Named, assign};
use super::pattern;
use super::spool::{self, Spool};
use crate::cli::Outcome;
use crate::formats::{Dialect, Format, Layout, Limits, Reader};
use crate::model::{Grid, Group, ObservationSet, Result, fail};

pub(super) struct Inputs {
    pub members: Vec<u32>,
    pub parameters: Vec<Parameters>,
    pub data: Vec<Data>,
}

pub(super) struct Parameters {
    pub group: Group,
    pub values: Spool,
    pub format: Format,
}

pub(super) struct Data {
    pub set: ObservationSet,
    pub responses: Option<Array2<f64>>,
    pub perturbations: Option<Array2<f64>>,
}

struct Files<'a> {
    dialect: Dialect,
    scratch: &'a Path,
}

fn names(given: &[Named]) -> Outcome<Vec<String>> {
    let name = |one: &Named| match one.name.clone().unwrap_or_else(|| pattern::stem(&one.value)) {
        name if name.is_empty() => {
            Err(format!("{} needs a name: write NAME= before it", one.value))
        }
        name => Ok(name),
    };
    Ok(given.iter().map(name).collect::<Result<_, _>>()?)
}

fn numbers<T: std::str::FromStr>(flag: &str, text: &str) -> Outcome<Vec<T>> {
    let list: Option<_> = text.split([',', 'x']).map(|part| part.trim().parse().ok()).collect();
    Ok(list.ok_or_else(|| format!("--{flag} {text} is not a list of numbers such as 60,60,7"))?)
}

fn format_of(path: &Path) -> Outcome<Format> {
    let unknown = || {
        format!("{}: end its name with .npy, .npz, .json, .csv, .tsv or .grdecl", path.display())
    };
    Ok(Format::from_path(path).ok_or_else(unknown)?)
}

impl Inputs {
    /// `members` are the ids that the update before left, if there was one.
    pub fn read(args: &Args, mut members: Option<Vec<u32>>, scratch: &Path) -> Outcome<Self> {
        let files = Files { dialect: args.dialect()?, scratch };
        let (groups, mut parameters) = (names(&args.parameters)?, Vec::new());
        for (at, Named { value: path, .. }) in args.parameters.iter().enumerate() {
            let (values, ids) = files.members(path, &groups[at])?;
            if let Some(ids) = ids
                && *members.get_or_insert_with(|| ids.clone()) != ids
            {
                return Err(format!(
                    "{path} has members {ids:?}, but the ensemble has {:?}",
                    members.unwrap_or_default()
                )
                .into());
            }
            let group = files.group(args, &groups, at, values.shape.0)?;
            parameters.push(Parameters { group, values, format: format_of(Path::new(path))? });
        }
        let members = members.unwrap_or_else(|| (0..parameters[0].values.shape.1 as u32).collect());
        let data = files.data(args, &parameters, &members)?;
        Ok(Self { members, parameters, data })
    }
}

impl Files<'_> {
    fn read<T>(
        &self,
        path: impl AsRef<Path>,
        read: impl FnOnce(Reader, File) -> Result<T>,
    ) -> Outcome<T> {
        let path = path.as_ref();
        let file = File::open(path).map_err(|error| format!("{}: {error}", path.display()))?;
        let (dialect, scratch) = (&self.dialect, self.scratch);
        let reader =
            Reader { format: format_of(path)?, dialect, limits: Limits::default(), scratch };
        Ok(read(reader, file).map_err(|error| error.within(path.display()))?)
    }

    fn members(&self, path: &str, name: &str) -> Outcome<(Spool, Option<Vec<u32>>)> {
        let mut file = tempfile::tempfile_in(self.scratch).map_err(spool::failed)?;
        if !pattern::is_pattern(path) {
            let Layout { rows, columns, dtype, members, .. } = self
                .read(path, |reader, input| {
                    reader.stream(input, name, &|_, _| Ok(()), &mut file)
                })?;
            return Ok((Spool { file, shape: (rows, columns), dtype, by_member: false }, members));
        }
        let (paths, mut first) = (pattern::expand(path)?, None);
        for path in paths.values() {
            self.read(path, |reader, input| {
                let layout =
                    reader.stream(input, name, &|_, columns| one_member(columns), &mut file)?;
                let own = (layout.rows, layout.dtype);
                let (rows, dtype) = *first.get_or_insert(own);
                if own != (rows, dtype) {
                    fail!(
                        WrongShape,
                        "it has {} values of {:?}, but the first member has {rows} of {dtype:?}",
                        own.0,
                        own.1
                    );
                }
                Ok(())
            })?;
        }
        let (rows, dtype) = first.expect("a pattern fits some path");
        let spool = Spool { file, shape: (rows, paths.len()), dtype, by_member: true };
        Ok((spool, Some(paths.into_keys().collect())))
    }

    fn group(&self, args: &Args, names: &[String], at: usize, rows: usize) -> Outcome<Group> {
        let own = |flag, given| assign(flag, given, names).map(|values| values[at]);
        let mask = own("active", &args.active)?
            .map(|path| self.read(path, |r, file| r.mask(file)))
            .transpose()?;
        let mut group = match (own("grid", &args.grid)?, own("spacing", &args.spacing)?) {
            (None, None) => Group::new(&names[at], mask.as_ref().map_or(rows, Vec::len))?,
            (None, Some(_)) => {
                return Err(format!("--spacing needs a --grid for {}", names[at]).into());
            }
            (Some(shape), spacing) => {
                let mut grid = Grid::new(&numbers("grid", shape)?)?;
                if let Some(spacing) = spacing {
                    grid = grid.with_spacing(&numbers("spacing", spacing)?)?;
                }
                Group::on_grid(&names[at], grid)
            }
        };
        if let Some(mask) = mask {
            group = group.with_active(&mask)?;
        }
        if let Some(path) = own("graph", &args.graph)? {
            let graph = self.read(path, |reader, file| reader.graph(file, &group))?;
            group = group.with_graph(graph)?;
        }
        if let Some(path) = own("coordinates", &args.coordinates)? {
            group = self.read(path, |reader, file| {
                group.with_coordinates(reader.array(file, "")?.0.into_f64())
            })?;
        }
        if let Some(path) = own("regions", &args.regions)? {
            group = self.read(path, |reader, file| group.with_regions(reader.labels(file)?))?;
        }
        if let Some(path) = own("precision", &args.precision)? {
            let fits = |rows, _| group.check_entries("the precision's rows", rows);
            let precision = self.read(path, |reader, file| reader.sparse(file, &fits))?;
            group = group.with_precision(precision)?;
        }
        Ok(group)
    }

    fn data(&self, args: &Args, parameters: &[Parameters], members: &[u32]) -> Outcome<Vec<Data>> {
        let sets = names(&args.observations)?;
        let pair = |set| parameters.iter().map(move |p| format!("{set}:{}", p.group.name()));
        let pairs: Vec<_> = sets.iter().flat_map(pair).collect();
        let each = |flag, given, names: &[String]| {
            if names.len() > 1 && <[Named]>::iter(given).any(|one| one.name.is_none()) {
                return Err(
                    format!("--{flag} must say which it is for: {}", names.join(", ")).into()
                );
            }
            assign(flag, given, names)
        };
        let responses = each("responses", &args.responses, &sets)?;
        let perturbations = each("perturbations", &args.perturbations, &sets)?;
        let covariances = each("covariance", &args.covariance, &sets)?;
        let operators = each("operator", &args.operator, &pairs)?;
        let mut data = Vec::new();
        for (at, Named { value: path, .. }) in args.observations.iter().enumerate() {
            let mut set = self.read(path, |reader, file| reader.observations(file, &sets[at]))?;
            let matrix = |set: &ObservationSet, path| {
                self.read(path, |reader, file| {
                    reader.sparse(file, &|rows, _| set.check_rows("the rows", rows))
                })
            };
            if let Some(path) = covariances[at] {
                let covariance = matrix(&set, path)?;
                set = set.with_covariance(covariance)?;
            }
            for (of_group, path) in parameters.iter().zip(&operators[at * parameters.len()..]) {
                if let Some(operator) = path.map(|path| matrix(&set, path)).transpose()? {
                    set = set.with_operator(&of_group.group, operator)?;
                }
            }
            let read = |path: Option<&str>| {
                path.map(|path| self.responses(path, &set, members)).transpose()
            };
            let (responses, perturbations) = (read(responses[at])?, read(perturbations[at])?);
            data.push(Data { set, responses, perturbations });
        }
        Ok(data)
    }

    /// A column for each member, with NaN for those that are not there.
    fn responses(&self, path: &str, set: &ObservationSet, members: &[u32]) -> Outcome<Array2<f64>> {
        let mut all = Array2::from_elem((set.size(), members.len()), f64::NAN);
        if pattern::is_pattern(path) {
            let paths = pattern::expand(path)?;
            for (mut column, id) in all.columns_mut().into_iter().zip(members) {
                let Some(path) = paths.get(id).filter(|path| path.exists()) else { continue };
                self.read(path, |reader, file| {
                    let (values, layout) = reader.responses(file, set)?;
                    one_member(layout.columns).map(|()| column.assign(&values.into_f64().column(0)))
                })?;
            }
            return Ok(all);
        }
        let (values, layout) = self.read(path, |reader, file| reader.responses(file, set))?;
        let values = values.into_f64();
        let Some(ids) = layout.members else { return Ok(values) };
        for (column, id) in values.columns().into_iter().zip(ids) {
            let unknown = || format!("{path} has member {id}, which the parameters lack");
            all.column_mut(members.iter().position(|&member| member == id).ok_or_else(unknown)?)
                .assign(&column);
        }
        Ok(all)
    }
}

fn one_member(columns: usize) -> Result<()> {
    if columns != 1 {
        fail!(WrongShape, "it has {columns} columns, but is the file of one member");
    }
    Ok(())
}
