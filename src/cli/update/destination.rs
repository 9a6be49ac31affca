//! Where a group's updated members go, and in which format.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use super::output::Output;
use super::parameters::Parameters;
use super::pattern::{self, MEMBER};
use super::plan::{Flag, Input, Plan};
use crate::cli::Outcome;
use crate::formats::{self, Form, Format, Labels};

pub(super) struct Destination {
    /// As [`Output::locate`] gives it, perhaps with `{member}`.
    path: String,
    /// The format, if the files are not to be like those that were read.
    pub converted: Option<Format>,
    /// The extension that the first release gave these files, which scripts may still look for.
    pub alias: Option<&'static str>,
    /// The ids as the user's own paths write them.
    spellings: BTreeMap<u32, String>,
}

impl Destination {
    pub fn of(group: &Parameters, plan: &Plan, output: &Output) -> Outcome<Self> {
        let Some(layout) = plan.find(Flag::Layout, group.input.name()) else {
            let path = standard_name(group);
            let alias = path.ends_with(".txt").then_some("csv");
            return Ok(Self { path, converted: None, alias, spellings: BTreeMap::new() });
        };
        let path = output.locate(&file_in(&layout.value, group))?;
        let path = path.to_str().ok_or("--layout: the path is not Unicode")?.to_owned();
        let (own, source) = (group.style.format, Path::new(&group.input.value));
        let format = Format::from_path(Path::new(&path))
            .filter(|&format| Format::from_path(source) != Some(format))
            .unwrap_or(own);
        let by_member = pattern::is_pattern(&path);
        if !by_member && holds_one_member(format) {
            let path = &layout.value;
            return Err(
                format!("--layout {path}: such a file holds one member; add {MEMBER}").into()
            );
        }
        let converted = (format != own || by_member != group.spool.by_member).then_some(format);
        // Only the study's own directories say that its ids have leading zeros.
        let known = [layout, &group.input].into_iter().chain(plan.all(Flag::Responses));
        let patterns = known.map(|input| &input.value).filter(|path| pattern::is_pattern(path));
        let mut spellings = BTreeMap::new();
        for (id, digits) in patterns.flat_map(|path| pattern::spellings(path)).flatten() {
            spellings.entry(id).or_insert(digits);
        }
        Ok(Self { path, converted, alias: None, spellings })
    }

    pub fn by_member(&self) -> bool {
        pattern::is_pattern(&self.path)
    }

    pub fn path_of(&self, id: u32) -> PathBuf {
        match self.spellings.get(&id) {
            Some(digits) => pattern::fill(&self.path, digits),
            None => pattern::fill(&self.path, id),
        }
    }

    /// How the next round reads the files.
    pub fn as_input(&self, group: &Parameters) -> Input {
        let mut input = Input { value: self.path.clone(), ..group.input.clone() };
        let is_table = matches!(group.style.form, Form::Table(_));
        let still_holds = |name: &str| match name {
            "keyword" | "members" => true,
            "decimal" => is_table,
            _ => false,
        };
        input.options.retain(|name, _| self.converted.is_none() && still_holds(name));
        input
    }
}

fn holds_one_member(format: Format) -> bool {
    matches!(format, Format::Grdecl | Format::Eclipse | Format::Roff | Format::Irap)
}

/// `permx-{member}.grdecl`, or `permx.npy`.
fn standard_name(group: &Parameters) -> String {
    let standard = group.style.format.extension();
    let own = Path::new(&group.input.value).extension().and_then(|own| own.to_str());
    let extension = match own.map(|own| (own, own.to_ascii_lowercase())) {
        Some((_, lower)) if lower == "txt" && group.style.names.is_some() => "txt",
        Some((_, lower)) if ["txt", "inc", standard].contains(&&*lower) => standard,
        Some((own, _)) if !pattern::is_pattern(own) => own,
        _ => standard,
    };
    let member = if group.spool.by_member { format!("-{MEMBER}") } else { String::new() };
    format!("{}{member}.{extension}", group.input.name())
}

/// The layout itself if it names a file. In a directory, a file keeps the name that it came with.
fn file_in(layout: &str, group: &Parameters) -> PathBuf {
    let path = Path::new(layout);
    if path.extension().is_some() && !layout.ends_with('/') {
        return path.into();
    }
    let own = path.join(Path::new(&group.input.value).file_name().unwrap_or_default());
    match group.spool.by_member && !pattern::is_pattern(&own.to_string_lossy()) {
        true => path.join(standard_name(group)),
        false => own,
    }
}

/// Finds, before the analysis, what would stop the members from being written.
pub(super) fn check(places: &[Destination], groups: &[Parameters], members: &[u32]) -> Outcome {
    let mut taken = BTreeMap::new();
    for (place, group) in places.iter().zip(groups) {
        let (name, format) = (group.input.name(), place.converted.unwrap_or(group.style.format));
        let labels = Labels {
            name,
            members: Some(members),
            keys: group.style.names.as_deref(),
            group: Some(&group.group),
            vector: place.by_member(),
            form: place.converted.is_none().then_some(&group.style.form),
        };
        let shape = (group.spool.shape.0, if place.by_member() { 1 } else { members.len() });
        formats::check_fits(format, shape, &labels).map_err(|error| error.within(&place.path))?;
        if let Some((other, its_format)) = taken.insert(&place.path, (name, format))
            && !(format == its_format && matches!(format, Format::Grdecl | Format::Eclipse))
        {
            return Err(format!(
                "groups {other} and {name} would both be written to {}; give each its own with \
                 --layout NAME=FILE",
                place.path
            )
            .into());
        }
        let exists = |path: &PathBuf| path.is_absolute() && path.symlink_metadata().is_ok();
        if let Some(path) = members.iter().map(|&id| place.path_of(id)).find(exists) {
            return Err(
                format!("{} exists, and nothing is ever overwritten", path.display()).into()
            );
        }
    }
    Ok(())
}
