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
        let digits = name.to_str().and_then(|name| name.strip_prefix(prefix)?.strip_suffix(suffix));
        let Some((digits, id)) = digits.and_then(|text| Some((text, text.parse().ok()?))) else {
            continue;
        };
        if spellings.insert(id, digits.to_owned()).is_some() {
            fail!(Ambiguous, "{pattern}: two paths are for member {id}");
        }
    }
    if spellings.is_empty() {
        fail!(MissingInput, "{pattern}: no path fits");
    }
    Ok(spellings)
}

/// The path of the member whose id is written so.
pub(super) fn fill(pattern: &str, id: impl ToString) -> PathBuf {
    pattern.replace(MEMBER, &id.to_string()).into()
}

/// Each member's path.
pub(super) fn expand(pattern: &str) -> Result<BTreeMap<u32, PathBuf>> {
    Ok(spellings(pattern)?.into_iter().map(|(id, digits)| (id, fill(pattern, digits))).collect())
}
