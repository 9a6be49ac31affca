//! Hands each `--option [FOR:]NAME=VALUE` to the files that it is for.

use std::path::Path;

use super::plan::{Flag, Input, Plan};
use crate::formats::{Dialect, Format};
use crate::model::{Result, fail};

struct Choice<'a> {
    scope: Option<&'a str>,
    name: &'a str,
    value: &'a str,
}

/// Of two options for one file, the narrower wins.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Reach {
    All,
    Flag,
    Name,
    File,
}

impl<'a> Choice<'a> {
    fn parse(text: &'a str) -> Result<Self> {
        let Some((left, value)) = text.split_once('=') else {
            fail!(InvalidOption, "--option {text} must be written as NAME=VALUE");
        };
        let (scope, name) = left.rsplit_once(':').map_or((None, left), |(s, name)| (Some(s), name));
        Dialect::from_pairs([(name.to_owned(), value.to_owned())])?;
        if scope.is_none() && name == "keys" {
            fail!(
                Ambiguous,
                "--option {text} would thin out the parameters, the observations and the forecasts; \
                 say which, as in forecasts:{text}"
            );
        }
        if scope.is_none() && (name == "std" || name.starts_with("map")) {
            fail!(Ambiguous, "--option {text} is for one set; say which, as in seismic:{text}");
        }
        Ok(Self { scope, name, value })
    }

    /// `fields` is whether some group may be in a file of keywords.
    fn reach(&self, input: &Input, fields: bool) -> Option<Reach> {
        let holds_data = input.flag.has_members() || input.flag == Flag::Observations;
        match self.scope {
            // What picks a field or turns its members round would misread a mask or a matrix.
            None if !holds_data && self.name == "members" => None,
            None if !holds_data && self.name == "keyword" && fields => None,
            None => Some(Reach::All),
            Some(scope) if Path::new(scope) == Path::new(&input.value) => Some(Reach::File),
            Some(scope) if holds_data && scope == input.name() => Some(Reach::Name),
            Some(scope) => (scope == input.flag.to_string()).then_some(Reach::Flag),
        }
    }
}

pub(super) fn hand_out(given: &[String], plan: &mut Plan) -> Result<()> {
    let choices: Vec<_> = given.iter().map(|text| Choice::parse(text)).collect::<Result<_>>()?;
    let groups = plan.all(Flag::Parameters).count();
    let fields = plan.all(Flag::Parameters).any(|input| {
        let format = Format::from_path(Path::new(&input.value));
        !matches!(format, Some(Format::Npy | Format::Json | Format::Csv | Format::Tsv))
    });
    for (at, choice) in choices.iter().enumerate() {
        let Choice { scope, name, .. } = *choice;
        if choices[..at].iter().any(|earlier| (earlier.scope, earlier.name) == (scope, name)) {
            fail!(InvalidOption, "the option {name} is given twice");
        }
        if let Some(scope) = scope
            && plan.inputs.iter().all(|input| choice.reach(input, fields).is_none())
        {
            fail!(UnknownName, "--option {}: {scope} is no name, flag or file here", given[at]);
        }
    }
    for input in &mut plan.inputs {
        let reached = |choice| Some((Choice::reach(choice, input, fields)?, choice));
        let mut own: Vec<_> = choices.iter().filter_map(reached).collect();
        own.sort_by_key(|(reach, _)| *reach);
        for (reach, choice) in own {
            if choice.name == "keyword" {
                input.shares_keyword = reach <= Reach::Flag && groups > 1;
            }
            input.options.insert(choice.name.into(), choice.value.into());
        }
    }
    Ok(())
}
