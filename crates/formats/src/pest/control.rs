//! What a control file says of the parameters and the observations, in either of its forms.

use std::collections::HashMap;
use std::io::Read;

use super::sections::{self, Entry, Open, Section};
use crate::io::quoted;
use crate::json::Document;
use crate::text::{Text, parse_number};
use crate::{Dialect, Limits};
use assimilo_model::{Relation, Result, fail};

/// The words of a line, where a section is in the file itself.
const PARAMETER_LINE: &str = "parnme partrans parchglim parval1 parlbnd parubnd pargp";
const OBSERVATION_LINE: &str = "obsnme obsval weight obgnme";

/// What the name of a group of inequalities starts with, as pestpp-ies has it.
const INEQUALITIES: [(Relation, [&str; 3]); 2] =
    [(Relation::AtMost, ["l_", "less", ">@"]), (Relation::AtLeast, ["g_", "greater", "<@"])];

/// Every name is in lower case.
#[derive(Debug, Default)]
pub struct Control {
    pub parameters: Vec<Parameter>,
    pub observations: Vec<Observation>,
    /// The number of lines of prior information, which an ensemble method has no use for.
    pub prior_information: usize,
}

#[derive(Debug)]
pub struct Parameter {
    pub name: String,
    pub group: String,
    pub kind: Kind,
    pub bounds: [f64; 2],
    /// Empty, or x, y and perhaps z.
    pub place: Vec<f64>,
    initial: f64,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Plain,
    Log,
    Fixed,
    /// It is `ratio` times the parameter at the place `parent`.
    Tied {
        parent: usize,
        ratio: f64,
    },
}

#[derive(Debug)]
pub struct Observation {
    pub name: String,
    /// Nothing for a forecast; else a value, a bound, or the two ends of a range.
    pub data: Vec<(Relation, f64)>,
    pub std: f64,
    /// Empty, or x, y and perhaps z.
    pub place: Vec<f64>,
}

impl Control {
    /// `open` gives the tables that the file names.
    pub fn read(input: impl Read, open: Open, dialect: &Dialect, limits: Limits) -> Result<Self> {
        let document = Document::read(Text::open(input, dialect)?, limits)?;
        let (sections, mut control) = (sections::split(document.whole())?, Self::default());
        // A parent is named in a column, or on a line of two words after the parameters.
        let (mut tied, mut parents) = (Vec::new(), HashMap::new());
        for section in &sections {
            match section.title.trim_end_matches(" external") {
                "parameter data" => section.each(PARAMETER_LINE, open, dialect, &mut |entry| {
                    let name = entry.name("parnme name")?;
                    if entry.width() == 2 {
                        parents.insert(name, entry.name("partrans")?);
                        return Ok(());
                    }
                    let (parameter, is_tied) =
                        Parameter::of(&name, entry).map_err(|e| e.within(&name))?;
                    tied.extend(is_tied.then_some(control.parameters.len()));
                    parents.extend(entry.name("partied").ok().map(|parent| (name, parent)));
                    control.parameters.push(parameter);
                    limits.check_memory("the parameters", control.parameters.len(), 256)
                })?,
                "observation data" => {
                    section.each(OBSERVATION_LINE, open, dialect, &mut |entry| {
                        let name = entry.name("obsnme name")?;
                        control
                            .observations
                            .push(Observation::of(&name, entry).map_err(|e| e.within(&name))?);
                        limits.check_memory("the observations", control.observations.len(), 256)
                    })?
                }
                "prior information" => control.prior_information += section.lines.len(),
                _ => {}
            }
        }
        control.check_counts(&sections)?;
        places_of(control.observations.iter().map(|own| &own.name), "observation")?;
        control.tie(&tied, &parents, enforces_tied_bounds(&sections)).map(|()| control)
    }

    fn check_counts(&self, sections: &[Section]) -> Result<()> {
        let counts =
            [("parameter", self.parameters.len()), ("observation", self.observations.len())];
        let data = sections.iter().find(|section| section.title == "control data");
        let declared = data.and_then(|data| data.lines.get(1)).map_or("", |(_, line)| line);
        let mut declared = declared.split_whitespace().map(str::parse::<usize>);
        for (what, count) in counts {
            match declared.next() {
                _ if count == 0 => fail!(MissingInput, "the file has no * {what} data"),
                Some(Ok(declared)) if declared != count => fail!(
                    Malformed,
                    "* control data declares {declared} {what}s, but the file has {count}"
                ),
                _ => {}
            }
        }
        Ok(())
    }

    /// A tied parameter keeps the ratio of the initial values.
    fn tie(
        &mut self,
        tied: &[usize],
        parents: &HashMap<String, String>,
        with_bounds: bool,
    ) -> Result<()> {
        let places = places_of(self.parameters.iter().map(|own| &own.name), "parameter")?;
        for &at in tied {
            let Parameter { ref name, initial, bounds, .. } = self.parameters[at];
            let Some(of) = parents.get(name) else {
                fail!(MissingInput, "{name} is tied, but the file does not say to what");
            };
            let parent = places.get(of).copied();
            let adjusts = |&at: &usize| matches!(self.parameters[at].kind, Kind::Plain | Kind::Log);
            let Some(parent) = parent.filter(adjusts) else {
                fail!(UnknownName, "{name} is tied to {of}, which is no adjustable parameter");
            };
            let ratio = initial / self.parameters[parent].initial;
            if !ratio.is_finite() {
                fail!(InvalidValue, "{name} is tied to {of}, whose initial value is 0");
            }
            self.parameters[at].kind = Kind::Tied { parent, ratio };
            if with_bounds && ratio != 0.0 {
                let ([low, high], [a, b]) =
                    (&mut self.parameters[parent].bounds, bounds.map(|x| x / ratio));
                (*low, *high) = (low.max(a.min(b)), high.min(a.max(b)));
                if low > high {
                    fail!(
                        InvalidValue,
                        "{of} cannot keep both its bounds and those of what is tied to it"
                    );
                }
            }
        }
        Ok(())
    }

    /// Places parameters and observations from a table with the columns name, x, y and perhaps z.
    pub fn locate(&mut self, input: impl Read, dialect: &Dialect) -> Result<()> {
        let mut places = HashMap::<_, Vec<_>>::new();
        let parameters = self.parameters.iter_mut().map(|own| (&own.name, &mut own.place));
        let observations = self.observations.iter_mut().map(|own| (&own.name, &mut own.place));
        for (name, place) in parameters.chain(observations) {
            places.entry(name).or_default().push(place);
        }
        sections::each_row(input, None, dialect, &mut |entry| {
            let name = entry.name("name parnme obsnme")?;
            let Some(own) = places.remove(&name) else {
                fail!(UnknownName, "{name} is given again, or is not in the control file");
            };
            let place =
                [entry.number("x")?, entry.number("y")?].into_iter().chain(entry.optional("z")?);
            own.into_iter().for_each(|own| *own = place.clone().collect());
            Ok(())
        })
    }
}

fn places_of<'a>(
    names: impl Iterator<Item = &'a String>,
    what: &str,
) -> Result<HashMap<String, usize>> {
    let mut places = HashMap::new();
    for (at, name) in names.enumerate() {
        if places.insert(name.clone(), at).is_some() {
            fail!(Ambiguous, "the {what} {name} is given twice; case does not count");
        }
    }
    Ok(places)
}

fn enforces_tied_bounds(sections: &[Section]) -> bool {
    let of_options = |own: &&Section| ["++", "control data keyword"].contains(&&*own.title);
    sections.iter().filter(of_options).flat_map(|own| &own.lines).any(|(_, line)| {
        let line = line.to_lowercase().replace(['(', ' ', '\t'], "");
        line.contains("enforce_tied_boundstrue") || line.contains("enforce_tied_bounds1")
    })
}

/// From the columns x, y and z, or from a name as pyemu makes it: `hk_x:120.5_y:340.0`.
fn place_of(name: &str, entry: &Entry) -> Vec<f64> {
    let along = |axis: &str| {
        let in_name = || {
            name.split('_')
                .find_map(|part| parse_number(part.strip_prefix(axis)?.strip_prefix(':')?))
        };
        entry.optional(axis).ok().flatten().or_else(in_name).filter(|x| x.is_finite())
    };
    Some(Vec::from_iter(["x", "y", "z"].into_iter().map_while(along)))
        .filter(|place| place.len() > 1)
        .unwrap_or_default()
}

impl Parameter {
    /// And whether it is tied. Until its parent is known it counts as fixed.
    fn of(name: &str, entry: &Entry) -> Result<(Self, bool)> {
        let transform = entry.name("partrans transform")?;
        let bounds @ [low, high] =
            [entry.number("parlbnd lower_bound")?, entry.number("parubnd upper_bound")?];
        let kind = match transform.as_str() {
            "fixed" | "tied" => Kind::Fixed,
            "none" | "log" if low > high => {
                fail!(InvalidValue, "its lower bound {low} is above its upper bound {high}")
            }
            "log" if low <= 0.0 => {
                fail!(InvalidValue, "it is log-transformed, but its lower bound is {low}")
            }
            "none" => Kind::Plain,
            "log" => Kind::Log,
            other => fail!(
                InvalidValue,
                "its transform is {}; use none, log, fixed or tied",
                quoted(other)
            ),
        };
        let (group, initial) = (entry.name("pargp group")?, entry.number("parval1 value")?);
        let place = place_of(name, entry);
        Ok((Self { name: name.into(), group, kind, bounds, place, initial }, transform == "tied"))
    }
}

impl Observation {
    fn of(name: &str, entry: &Entry) -> Result<Self> {
        let (value, weight) = (entry.number("obsval value")?, entry.number("weight")?);
        let (group, place) = (entry.name("obgnme group")?, place_of(name, entry));
        if weight == 0.0 {
            return Ok(Self { name: name.into(), data: Vec::new(), std: f64::INFINITY, place });
        }
        let std = entry.optional("standard_deviation")?.unwrap_or(weight.recip());
        if !(weight > 0.0 && std > 0.0 && std.is_finite()) {
            fail!(
                InvalidValue,
                "its weight is {weight} and its standard deviation {std}; both must be positive"
            );
        }
        let ends = [entry.optional("greater_than")?, entry.optional("less_than")?];
        let data = match ends {
            [Some(low), Some(high)] if low > high => {
                fail!(InvalidValue, "greater_than is {low}, above less_than {high}")
            }
            [None, None] => {
                let fits = |(_, starts): &&(_, [&str; 3])| {
                    starts.iter().any(|start| group.starts_with(start))
                };
                vec![(INEQUALITIES.iter().find(fits).map_or(Relation::Equal, |own| own.0), value)]
            }
            _ => ([Relation::AtLeast, Relation::AtMost].into_iter().zip(ends))
                .filter_map(|(relation, end)| Some((relation, end?)))
                .collect(),
        };
        Ok(Self { name: name.into(), data, std, place })
    }
}
