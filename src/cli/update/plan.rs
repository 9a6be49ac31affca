//! Which files to read, and with which options: what the flags say, or else the round before.

use std::collections::BTreeMap;
use std::fmt;

use serde::{Deserialize, Serialize};

use super::args::{Args, Named};
use super::pattern;
use crate::model::{Result, fail};

/// A flag that takes `[NAME=]VALUE`. Records hold these names.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Flag {
    Parameters,
    Observations,
    Forecasts,
    Layout,
    Grid,
    Spacing,
    Active,
    Graph,
    Coordinates,
    Regions,
    Precision,
    Responses,
    Wells,
    Perturbations,
    Covariance,
    Operator,
}

impl fmt::Display for Flag {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str(&format!("{self:?}").to_lowercase())
    }
}

impl Flag {
    /// Whether its NAME is a new one, and not that of a group or a set.
    fn declares(self) -> bool {
        matches!(self, Self::Parameters | Self::Observations | Self::Forecasts)
    }

    /// Whether its files hold members.
    pub fn has_members(self) -> bool {
        matches!(self, Self::Parameters | Self::Responses | Self::Perturbations | Self::Forecasts)
    }

    fn is_inherited(self) -> bool {
        !matches!(self, Self::Forecasts | Self::Layout | Self::Responses | Self::Perturbations)
    }

    /// The options that hold for the next round's files too.
    fn lasting_options(self) -> &'static [&'static str] {
        match self {
            Self::Parameters => &["keyword"],
            Self::Forecasts => &["keys", "after"],
            _ => &[],
        }
    }
}

/// One use of a flag.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Input {
    pub flag: Flag,
    /// `None` stands for every group.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
    pub value: String,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub options: BTreeMap<String, String>,
    /// Whether its `keyword` was given for several groups at once.
    #[serde(skip)]
    pub shares_keyword: bool,
}

impl Input {
    pub fn name(&self) -> &str {
        self.name.as_deref().unwrap_or_default()
    }

    /// The numbers in `60,60,7` or `60x60x7`.
    pub fn numbers<T: std::str::FromStr>(&self) -> Option<Vec<T>> {
        self.value.split([',', 'x']).map(|part| part.trim().parse().ok()).collect()
    }

    /// The same input, as seen from any directory.
    pub fn anchored(&self) -> Self {
        let is_path =
            !matches!(self.flag, Flag::Grid | Flag::Spacing) || self.numbers::<f64>().is_none();
        match std::path::absolute(&self.value) {
            Ok(path) if is_path => Self { value: path.to_string_lossy().into(), ..self.clone() },
            _ => self.clone(),
        }
    }

    fn inherit_options(&mut self, earlier: &[Self]) {
        let own = |before: &&Self| before.flag == self.flag && before.name == self.name;
        let Some(before) = earlier.iter().find(own) else { return };
        let same_file = self.anchored().value == before.anchored().value;
        let lasting = self.flag.lasting_options();
        self.options = before.options.clone();
        self.options.retain(|name, _| same_file || lasting.contains(&name.as_str()));
    }
}

pub(super) struct Plan {
    pub inputs: Vec<Input>,
    /// The flags that were taken from the round before.
    pub inherited: Vec<Flag>,
}

impl Plan {
    pub fn new(args: &Args, earlier: &[Input]) -> Result<Self> {
        let mut plan = Self { inputs: Vec::new(), inherited: Vec::new() };
        // A flag comes after those whose names it uses.
        for (flag, given) in [
            (Flag::Parameters, &args.parameters),
            (Flag::Observations, &args.observations),
            (Flag::Forecasts, &args.forecasts),
            (Flag::Layout, &args.layout),
            (Flag::Grid, &args.grid),
            (Flag::Spacing, &args.spacing),
            (Flag::Active, &args.active),
            (Flag::Graph, &args.graph),
            (Flag::Coordinates, &args.coordinates),
            (Flag::Regions, &args.regions),
            (Flag::Precision, &args.precision),
            (Flag::Responses, &args.responses),
            (Flag::Wells, &args.wells),
            (Flag::Perturbations, &args.perturbations),
            (Flag::Covariance, &args.covariance),
            (Flag::Operator, &args.operator),
        ] {
            for Named { name, value } in given.iter().cloned() {
                let options = BTreeMap::new();
                plan.add(Input { flag, name, value, options, shares_keyword: false })?;
                plan.inputs.last_mut().expect("it was added").inherit_options(earlier);
            }
            if given.is_empty() && flag.is_inherited() {
                plan.inherit(flag, earlier).map_err(|error| error.within("from --previous"))?;
            }
        }
        for flag in [Flag::Observations, Flag::Parameters] {
            let needed = flag == Flag::Observations || !args.forecasts_only;
            if needed && plan.all(flag).next().is_none() {
                fail!(MissingInput, "--{flag} is needed, since --previous does not hand it on");
            }
        }
        Ok(plan)
    }

    fn inherit(&mut self, flag: Flag, earlier: &[Input]) -> Result<()> {
        // A grid file has its own spacing.
        let has_file = |grid: &Input| grid.numbers::<usize>().is_none();
        if flag == Flag::Spacing && self.all(Flag::Grid).all(has_file) {
            return Ok(());
        }
        for input in earlier.iter().filter(|input| input.flag == flag) {
            self.add(input.clone())?;
        }
        if self.all(flag).next().is_some() {
            self.inherited.push(flag);
        }
        Ok(())
    }

    fn add(&mut self, mut input: Input) -> Result<()> {
        let flag = input.flag;
        if flag.declares() {
            let name = input.name.get_or_insert_with(|| pattern::stem(&input.value));
            if name.is_empty() {
                fail!(InvalidOption, "{} needs a name: write NAME= before it", input.value);
            }
        } else {
            input.name = self.owner(&input)?;
        }
        if self.all(flag).any(|other| other.name == input.name) {
            fail!(InvalidOption, "--{flag} is given twice; say which is for what with NAME=");
        }
        self.inputs.push(input);
        Ok(())
    }

    /// The group, the set or the pair of them that an input is for.
    fn owner(&self, Input { flag, name, .. }: &Input) -> Result<Option<String>> {
        let (groups, sets) = (self.names(Flag::Parameters), self.names(Flag::Observations));
        let pairs = |set| groups.iter().map(move |group| format!("{set}:{group}"));
        let owners: Vec<_> = match flag {
            Flag::Operator => sets.iter().flat_map(pairs).collect(),
            Flag::Responses | Flag::Wells | Flag::Perturbations | Flag::Covariance => {
                sets.into_iter().map(String::from).collect()
            }
            _ if name.is_none() => return Ok(None),
            _ => groups.iter().copied().map(String::from).collect(),
        };
        let all = owners.join(", ");
        match (name, &owners[..]) {
            (Some(name), _) if owners.contains(name) => Ok(Some(name.clone())),
            (Some(name), _) => fail!(UnknownName, "--{flag} names {name}, which is none of: {all}"),
            (None, [only]) => Ok(Some(only.clone())),
            (None, _) => fail!(Ambiguous, "--{flag} must say which it is for: {all}"),
        }
    }

    pub fn all(&self, flag: Flag) -> impl Iterator<Item = &Input> {
        self.inputs.iter().filter(move |input| input.flag == flag)
    }

    pub fn names(&self, flag: Flag) -> Vec<&str> {
        self.all(flag).map(Input::name).collect()
    }

    /// What a flag gives to this name alone.
    pub fn own(&self, flag: Flag, name: &str) -> Option<&Input> {
        self.all(flag).find(|input| input.name.as_deref() == Some(name))
    }

    /// What a flag gives to this name, or else to all.
    pub fn find(&self, flag: Flag, name: &str) -> Option<&Input> {
        self.own(flag, name).or_else(|| self.all(flag).find(|input| input.name.is_none()))
    }

    /// All that a later round may take from this one, but for the parameters.
    pub fn bequest(&self, earlier: &[Input]) -> Vec<Input> {
        let kept = |input: &&Input| match input.flag {
            Flag::Parameters => false,
            flag => flag.is_inherited() || flag == Flag::Forecasts,
        };
        let unused = |input: &&Input| {
            input.flag == Flag::Forecasts && self.own(input.flag, input.name()).is_none()
        };
        let own = self.inputs.iter().filter(kept);
        own.chain(earlier.iter().filter(unused)).map(Input::anchored).collect()
    }
}
