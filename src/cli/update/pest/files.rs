//! Which of PEST's files a round reads, and what it calls those that it writes.

use std::collections::HashSet;
use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use crate::cli::Outcome;
use crate::cli::update::args::{Args, Named};
use crate::cli::update::output::Output;
use crate::cli::update::previous::Previous;
use crate::formats::pest::{Control, Ensemble};
use crate::formats::{self, Dialect, Limits};
use crate::model::{Error, Fault, Result, fail};

pub(super) struct Paths {
    pub control: PathBuf,
    pub coordinates: Option<PathBuf>,
    pub parameters: PathBuf,
    pub responses: PathBuf,
    dialect: Dialect,
}

/// The one file of a flag.
fn single(flag: &str, given: &[Named]) -> Result<Option<PathBuf>> {
    match given {
        [] => Ok(None),
        [Named { name: None, value }] => Ok(Some(value.into())),
        _ => fail!(InvalidOption, "with --pst, --{flag} takes one file and no NAME="),
    }
}

fn open(path: &Path) -> Result<Box<dyn Read>> {
    let file = File::open(path).map_err(|error| Error::new(Fault::MissingInput, error.to_string()));
    Ok(Box::new(file?))
}

/// PEST++ too goes by the extension.
fn binary_extension(path: &Path) -> Option<String> {
    let extension = path.extension()?.to_str()?.to_lowercase();
    ["jcb", "jco", "bin"].contains(&&*extension).then_some(extension)
}

impl Paths {
    /// From the flags, or else from the round before.
    pub fn new(args: &Args, earlier: Option<&Previous>) -> Result<Self> {
        let unused = [
            ("observations", &args.observations),
            ("layout", &args.layout),
            ("grid", &args.grid),
            ("spacing", &args.spacing),
            ("active", &args.active),
            ("graph", &args.graph),
            ("regions", &args.regions),
            ("precision", &args.precision),
            ("wells", &args.wells),
            ("perturbations", &args.perturbations),
            ("covariance", &args.covariance),
            ("operator", &args.operator),
            ("forecasts", &args.forecasts),
        ];
        if let Some((flag, _)) = unused.iter().find(|(_, given)| !given.is_empty()) {
            fail!(InvalidOption, "--{flag} does not go with --pst, whose file describes the study");
        }
        let pair = |text: &String| match text.split_once('=') {
            Some((name @ ("decimal" | "encoding"), value)) => Ok((name.into(), value.into())),
            _ => {
                fail!(InvalidOption, "--option {text}: with --pst there are decimal= and encoding=")
            }
        };
        let dialect =
            Dialect::from_pairs(args.option.iter().map(pair).collect::<Result<Vec<_>>>()?)?;
        let before = earlier.and_then(|earlier| earlier.study.pest.as_ref());
        if earlier.is_some() && before.is_none() {
            fail!(InvalidOption, "--previous is of a match that had no --pst");
        }
        let needed = |flag: &str, path: Option<PathBuf>| {
            path.ok_or_else(|| Error::new(Fault::MissingInput, format!("--{flag} is needed")))
        };
        let parameters = single("parameters", &args.parameters)?;
        Ok(Self {
            control: needed("pst", args.pst.clone().or(before.map(|own| own.control.clone())))?,
            coordinates: single("coordinates", &args.coordinates)?
                .or_else(|| before?.coordinates.clone()),
            parameters: needed(
                "parameters",
                parameters.or(before.map(|own| own.parameters.clone())),
            )?,
            responses: needed("responses", single("responses", &args.responses)?)?,
            dialect,
        })
    }

    pub fn read_control(&self) -> Result<Control> {
        let beside = |name: &str| open(&self.control.with_file_name("").join(name));
        let read = |file| Control::read(file, &beside, &self.dialect, Limits::default());
        let mut control = (open(&self.control).and_then(read))
            .map_err(|error| formats::not_of_a_run(error).within(self.control.display()))?;
        if control.observations.iter().all(|observation| observation.data.is_empty()) {
            fail!(MissingInput, "{}: every observation has the weight 0", self.control.display());
        }
        if let Some(path) = &self.coordinates {
            (open(path).and_then(|file| control.locate(file, &self.dialect)))
                .map_err(|error| error.within(path.display()))?;
        }
        Ok(control)
    }

    pub fn read_parameters(&self, control: &Control) -> Result<Ensemble> {
        self.read(&self.parameters, control.parameters.iter().map(|own| &*own.name).collect())
    }

    pub fn read_responses(&self, control: &Control) -> Result<Ensemble> {
        self.read(&self.responses, control.observations.iter().map(|own| &*own.name).collect())
    }

    fn read(&self, path: &Path, names: HashSet<&str>) -> Result<Ensemble> {
        let read = |file| match binary_extension(path) {
            Some(_) => Ensemble::read_binary(file, Limits::default()),
            None => Ensemble::read_table(
                file,
                &|name| names.contains(name),
                &self.dialect,
                Limits::default(),
            ),
        };
        open(path).and_then(read).map_err(|error| error.within(path.display()))
    }

    /// Writes `CASE.ROUND.par.csv`, and a binary file too if one came in. Returns the name of the
    /// one that is like the prior's.
    pub fn write_parameters(
        &self,
        ensemble: &Ensemble,
        round: usize,
        output: &Output,
    ) -> Outcome<PathBuf> {
        let case = self.control.file_stem().unwrap_or_default().to_string_lossy();
        let table = PathBuf::from(format!("{case}.{round}.par.csv"));
        output.write(&table, |file| Ok(ensemble.write_table(file)?))?;
        let Some(extension) = binary_extension(&self.parameters) else { return Ok(table) };
        let binary = table.with_extension(extension);
        output.write(&binary, |file| Ok(ensemble.write(file)?)).map(|()| binary)
    }
}
