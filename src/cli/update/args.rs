//! The flags of `assimilo update`.

use std::path::PathBuf;
use std::str::FromStr;

const GROUPS: &str = "Groups (without NAME=, for every group)";
const SETS: &str = "Observation sets (without NAME=, for the only set)";
const FORECASTS: &str = "Forecasts (written as they are, and conditioned on the observations)";

#[derive(clap::Args)]
#[command(after_help = "\
In a path, {member} stands for each member's id: runs/real-{member}/PERMX.grdecl
A later round takes what it is not given from --previous: the settings, the parameters, the
observations and the geometry.")]
pub struct Args {
    /// A group's members, in one file or one each; NAME defaults to the file's. Repeat for more
    #[arg(long, env = "ASSIMILO_PARAMETERS", value_name = "[NAME=]FILE")]
    #[arg(required_unless_present_any = ["previous", "forecasts_only"])]
    pub(super) parameters: Vec<Named>,
    /// An observation set, or a surface of a map; NAME defaults to the file's. Repeat for more
    #[arg(long, env = "ASSIMILO_OBSERVATIONS", value_name = "[NAME=]FILE")]
    #[arg(required_unless_present_any = ["previous", "pst"])]
    pub(super) observations: Vec<Named>,
    /// PEST's control file, in place of --observations; --parameters and --responses are its ensembles
    #[arg(long, env = "ASSIMILO_PST", value_name = "FILE")]
    pub(super) pst: Option<PathBuf>,
    /// A new directory for the updated members and the record
    #[arg(long, env = "ASSIMILO_OUTPUT", value_name = "DIR")]
    pub(super) output: PathBuf,
    /// Where the members go instead: a directory such as runs/real-{member}/iter-1/, or a file
    #[arg(long, env = "ASSIMILO_LAYOUT", value_name = "[NAME=]PATH")]
    pub(super) layout: Vec<Named>,
    /// A method's name, or its name and options as JSON [default: enif]
    #[arg(long, env = "ASSIMILO_METHOD")]
    pub(super) method: Option<String>,
    /// Which round of a history match this is, from 1 [default: the one after --previous]
    #[arg(long, env = "ASSIMILO_ITERATION", conflicts_with_all = ["step", "weights"])]
    pub(super) iteration: Option<usize>,
    /// An MDA schedule in place of iterations, such as 4,2,1
    #[arg(long, env = "ASSIMILO_WEIGHTS", value_delimiter = ',', requires = "step")]
    pub(super) weights: Option<Vec<f64>>,
    /// Which MDA step this is, from 1
    #[arg(long, env = "ASSIMILO_STEP")]
    pub(super) step: Option<usize>,
    /// The output of the update that made these members
    #[arg(long, env = "ASSIMILO_PREVIOUS", value_name = "DIR")]
    pub(super) previous: Option<PathBuf>,
    /// Decides the random draws [default: a new one]
    #[arg(long, env = "ASSIMILO_SEED")]
    pub(super) seed: Option<u64>,
    /// Keep the data later than this time or date out of the update, and test the members on them
    #[arg(long, env = "ASSIMILO_HOLD_OUT_AFTER", value_name = "TIME")]
    pub(super) hold_out_after: Option<String>,
    /// Likewise for a key or a whole series, such as WOPR:PROD1. Repeat for more
    #[arg(long, env = "ASSIMILO_HOLD_OUT_KEY", value_name = "KEY")]
    pub(super) hold_out_key: Vec<String>,
    /// Any of an analysis's settings, as JSON or a file of it; the flags above override it
    #[arg(long, env = "ASSIMILO_SETTINGS", value_name = "FILE")]
    pub(super) settings: Option<PathBuf>,
    /// How to read the files: dates=dmy for all, or poro:keyword=PORO for one name, flag or file
    #[arg(long, env = "ASSIMILO_OPTION", value_name = "[FOR:]NAME=VALUE")]
    pub(super) option: Vec<String>,

    /// An EGRID file, or the cells along each axis, such as 60,60,7
    #[arg(long, env = "ASSIMILO_GRID", value_name = "[NAME=]GRID", help_heading = GROUPS)]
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
    /// A table of wells, which gives the observations their locations
    #[arg(long, env = "ASSIMILO_WELLS", value_name = "[NAME=]FILE", help_heading = SETS)]
    pub(super) wells: Vec<Named>,
    /// Draws of the observation error
    #[arg(long, env = "ASSIMILO_PERTURBATIONS", value_name = "[NAME=]FILE", help_heading = SETS)]
    pub(super) perturbations: Vec<Named>,
    /// The errors' covariance
    #[arg(long, env = "ASSIMILO_COVARIANCE", value_name = "[NAME=]FILE", help_heading = SETS)]
    pub(super) covariance: Vec<Named>,
    /// A known linear operator from a group to a set
    #[arg(long, env = "ASSIMILO_OPERATOR", value_name = "[SET:GROUP=]FILE", help_heading = SETS)]
    pub(super) operator: Vec<Named>,

    /// What the same runs predict and nobody has measured; NAME defaults to the file's
    #[arg(long, env = "ASSIMILO_FORECASTS", value_name = "[NAME=]FILE", help_heading = FORECASTS)]
    pub(super) forecasts: Vec<Named>,
    /// Judge the members, write any forecasts and update nothing, as after the last round
    #[arg(long, env = "ASSIMILO_FORECASTS_ONLY", help_heading = FORECASTS)]
    #[arg(conflicts_with = "layout")]
    pub(super) forecasts_only: bool,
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
