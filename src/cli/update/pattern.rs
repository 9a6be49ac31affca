//! Paths in which `{member}` stands for each member's id.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use crate::model::{Error, Fault, Result, fail};

pub(super) const MEMBER: &str = "{member}";

pub(super) fn is_pattern(path: &str) -> bool {
    path.contains(MEMBER)
}

/// The path's file name less its extension and any member's id.
pub(super) fn stem(path: &str) -> String {
    let stem = Path::new(path).file_stem().unwrap_or_default().to_string_lossy();
    stem.replace(MEMBER, "").trim_matches(['-', '_', '.']).to_owned()
}

/// How each member's id is written in the paths that exist, as in `007`. The file itself may be
/// missing where the id is part of a directory's name.
pub(super) fn spellings(pattern: &str) -> Result<BTreeMap<u32, String>> {
    let (before, after) = pattern.split_once(MEMBER).unwrap_or((pattern, ""));
    let (directory, prefix) = before.split_at(before.rfind('/').map_or(0, |slash| slash + 1));
    let suffix = after.split('/').next().unwrap_or_default();
    let unlisted = |error| Error::new(Fault::MissingInput, format!("{pattern}: {error}"));
    let mut spellings = BTreeMap::new();
    for entry in std::fs::read_dir(Path::new(".").join(directory)).map_err(unlisted)? {
        let name = entry.map_err(unlisted)?.file_name();
        let Some(name) = name.to_str() else { continue };
        let whole = name.strip_prefix(prefix).and_then(|rest| rest.strip_suffix(suffix));
        let of_case = || in_case(name, prefix, suffix).filter(|_| !after.contains('/'));
        let digits = of_case().or(whole);
        let Some((digits, id)) = digits.and_then(|text| Some((text, text.parse().ok()?))) else {
            continue;
        };
        if spellings.insert(id, digits.to_owned()).is_some_and(|other| other != digits) {
            fail!(Ambiguous, "{pattern}: two paths are for member {id}");
        }
    }
    if spellings.is_empty() {
        fail!(MissingInput, "{pattern}: no path fits");
    }
    Ok(spellings)
}

/// What stands between `prefix` and `suffix` in the name of a case, if this is its deck or its list
/// of vectors. Flow writes its output in capitals, whatever the deck is called.
fn in_case<'a>(file: &'a str, prefix: &str, suffix: &str) -> Option<&'a str> {
    let (case, extension) = file.rsplit_once('.')?;
    let (start, rest) = case.split_at_checked(prefix.len())?;
    let (between, end) = rest.split_at_checked(rest.len().checked_sub(suffix.len())?)?;
    let is_part =
        ["DATA", "SMSPEC", "FSMSPEC"].iter().any(|own| own.eq_ignore_ascii_case(extension));
    (is_part && start.eq_ignore_ascii_case(prefix) && end.eq_ignore_ascii_case(suffix))
        .then_some(between)
}

/// The path of the member whose id is written so.
pub(super) fn fill(pattern: &str, id: impl ToString) -> PathBuf {
    pattern.replace(MEMBER, &id.to_string()).into()
}

/// Each member's path.
pub(super) fn expand(pattern: &str) -> Result<BTreeMap<u32, PathBuf>> {
    Ok(spellings(pattern)?.into_iter().map(|(id, digits)| (id, fill(pattern, digits))).collect())
}
