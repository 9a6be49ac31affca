//! The flags of `assimilo update`.

use std::path::PathBuf;
use std::str::FromStr;

use serde_json::{Map, Value, json};

use crate::analysis::Settings;
use crate::cli::Outcome;
use crate::formats::Dialect;

const GROUPS: &str = "Groups (without NAME=, for every group)";
const SETS: &str = "Observation sets (without NAME=, for the only set)";

#[derive(clap::Args)]
#[command(
    after_help = "A file's extension gives its format: npy, npz, json, csv, tsv or grdecl.\n\
                        In a path, {member} stands for each member's id: runs/real-{member}/PERMX.grdecl"
)]
pub struct Args {
    /// A group's members, in one file or one each; NAME defaults to the file's. Repeat for more
    #[arg(long, env = "ASSIMILO_PARAMETERS", value_name = "[NAME=]FILE", required = true)]
    pub(super) parameters: Vec<Named>,
    /// An observation set; NAME defaults to the file's. Repeat for more
    #[arg(long, env = "ASSIMILO_OBSERVATIONS", value_name = "[NAME=]FILE", required = true)]
    pub(super) observations: Vec<Named>,
    /// A new directory for the updated members and the record
    #[arg(long, env = "ASSIMILO_OUTPUT", value_name = "DIR")]
    pub(super) output: PathBuf,
    /// A method's name, or its name and options as JSON [default: enif]
    #[arg(long, env = "ASSIMILO_METHOD")]
    method: Option<String>,
    /// The MDA schedule, such as 4,2,1
    #[arg(long, env = "ASSIMILO_WEIGHTS", value_delimiter = ',', requires = "step")]
    weights: Option<Vec<f64>>,
    /// Which MDA step this is, from 1
    #[arg(long, env = "ASSIMILO_STEP")]
    step: Option<usize>,
    /// The output of the update that made these members
    #[arg(long, env = "ASSIMILO_PREVIOUS", value_name = "DIR")]
    pub(super) previous: Option<PathBuf>,
    /// Decides the random draws [default: a new one]
    #[arg(long, env = "ASSIMILO_SEED")]
    seed: Option<u64>,
    /// A JSON file with any of an analysis's settings; the flags above override it
    #[arg(long, env = "ASSIMILO_SETTINGS", value_name = "FILE")]
    settings: Option<PathBuf>,
    /// An option for reading the files, such as dates=dmy or relative_error=0.1. Repeat for more
    #[arg(long, env = "ASSIMILO_OPTION", value_name = "NAME=VALUE")]
    option: Vec<Named>,

    /// Cells along each axis, such as 60,60,7
    #[arg(long, env = "ASSIMILO_GRID", value_name = "[NAME=]SHAPE", help_heading = GROUPS)]
    pub(super) grid: Vec<Named>,
    /// The cells' size along each axis, such as 8,8,4
    #[arg(long, env = "ASSIMILO_SPACING", value_name = "[NAME=]SIZES", help_heading = GROUPS)]
    pub(super) spacing: Vec<Named>,
    /// The mask of active cells
    #[arg(long, env = "ASSIMILO_ACTIVE", value_name = "[NAME=]FILE", help_heading = GROUPS)]
    pub(super) active: Vec<Named>,
    /// Edges, or a sparse adjacency matrix
    #[arg(long, env = "ASSIMILO_GRAPH", value_name = "[NAME=]FILE", help_heading = GROUPS)]
    pub(super) graph: Vec<Named>,
    /// A point for each cell
    #[arg(long, env = "ASSIMILO_COORDINATES", value_name = "[NAME=]FILE", help_heading = GROUPS)]
    pub(super) coordinates: Vec<Named>,
    /// A zone or facies number for each cell
    #[arg(long, env = "ASSIMILO_REGIONS", value_name = "[NAME=]FILE", help_heading = GROUPS)]
    pub(super) regions: Vec<Named>,
    /// The known prior precision
    #[arg(long, env = "ASSIMILO_PRECISION", value_name = "[NAME=]FILE", help_heading = GROUPS)]
    pub(super) precision: Vec<Named>,

    /// What the members predict, in one file or one each; a member with no file has crashed
    #[arg(long, env = "ASSIMILO_RESPONSES", value_name = "[NAME=]FILE", help_heading = SETS)]
    pub(super) responses: Vec<Named>,
    /// Draws of the observation error
    #[arg(long, env = "ASSIMILO_PERTURBATIONS", value_name = "[NAME=]FILE", help_heading = SETS)]
    pub(super) perturbations: Vec<Named>,
    /// The errors' covariance
    #[arg(long, env = "ASSIMILO_COVARIANCE", value_name = "[NAME=]FILE", help_heading = SETS)]
    pub(super) covariance: Vec<Named>,
    /// A known linear operator from a group to a set
    #[arg(long, env = "ASSIMILO_OPERATOR", value_name = "[SET:GROUP=]FILE", help_heading = SETS)]
    pub(super) operator: Vec<Named>,
}

/// `name=value`, or a value alone.
#[derive(Clone)]
pub(super) struct Named {
    pub name: Option<String>,
    pub value: String,
}

impl FromStr for Named {
    type Err = std::convert::Infallible;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        Ok(match text.split_once('=').filter(|(name, _)| !name.is_empty() && !name.contains('/')) {
            Some((name, value)) => Self { name: Some(name.into()), value: value.into() },
            None => Self { name: None, value: text.into() },
        })
    }
}

/// For each of `names`, the value that a flag gives it, or else the one that it gives to all.
pub(super) fn assign<'a>(
    flag: &str,
    given: &'a [Named],
    names: &[String],
) -> Outcome<Vec<Option<&'a str>>> {
    for (at, one) in given.iter().enumerate() {
        if let Some(name) = one.name.as_ref().filter(|name| !names.contains(name)) {
            return Err(
                format!("--{flag} names {name}, which is none of: {}", names.join(", ")).into()
            );
        }
        if given[..at].iter().any(|earlier| earlier.name == one.name) {
            return Err(format!("--{flag} is given twice; say which is for what with NAME=").into());
        }
    }
    let find = |name: Option<&String>| given.iter().find(|one| one.name.as_ref() == name);
    Ok(names.iter().map(|name| Some(find(Some(name)).or(find(None))?.value.as_str())).collect())
}

impl Args {
    pub(super) fn dialect(&self) -> Outcome<Dialect> {
        let pair = |Named { name, value }: Named| match name {
            Some(name) => Ok((name, value)),
            None => Err(format!("--option {value} must be written as NAME=VALUE")),
        };
        let pairs: Vec<_> = self.option.iter().cloned().map(pair).collect::<Result<_, _>>()?;
        Ok(Dialect::from_pairs(pairs)?)
    }

    pub(super) fn settings(&self) -> Outcome<Settings> {
        let mut fields = Map::new();
        if let Some(path) = &self.settings {
            let read = || -> Outcome<_> {
                let text = std::fs::read_to_string(path)?;
                Ok(serde_json::from_str(text.trim_start_matches('\u{feff}'))?)
            };
            fields = read().map_err(|error| format!("{}: {error}", path.display()))?;
        }
        if let Some(method) = &self.method {
            let method = match method.trim_start().starts_with('{') {
                true => {
                    serde_json::from_str(method).map_err(|error| format!("--method: {error}"))?
                }
                false => json!({"name": method}),
            };
            fields.insert("method".into(), method);
        }
        if let Some(step) = self.step
            && let Value::Object(mda) = fields.entry("mda").or_insert(json!({}))
        {
            mda.insert("step".into(), step.into());
            mda.extend(self.weights.clone().map(|weights| ("weights".into(), weights.into())));
        }
        fields.extend(self.seed.map(|seed| ("seed".into(), seed.into())));
        fields.entry("seed").or_insert(rand::random::<u32>().into());
        Ok(serde_path_to_error::deserialize(Value::Object(fields))
            .map_err(|error| format!("settings: {error}"))?)
    }
}
