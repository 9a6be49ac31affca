//! Paths in which `{member}` stands for each member's id.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use crate::cli::Outcome;

const MEMBER: &str = "{member}";

pub(super) fn is_pattern(path: &str) -> bool {
    path.contains(MEMBER)
}

/// The path's file name less its extension and any member's id.
pub(super) fn stem(path: &str) -> String {
    let stem = Path::new(path).file_stem().unwrap_or_default().to_string_lossy();
    stem.replace(MEMBER, "").trim_matches(['-', '_', '.']).to_owned()
}

/// Each member's path. The file itself may be missing where the id is part of a directory's name.
pub(super) fn expand(pattern: &str) -> Outcome<BTreeMap<u32, PathBuf>> {
    let (before, after) = pattern.split_once(MEMBER).unwrap_or((pattern, ""));
    let (directory, prefix) = before.split_at(before.rfind('/').map_or(0, |slash| slash + 1));
    let suffix = after.split('/').next().unwrap_or_default();
    let listing = std::fs::read_dir(Path::new(".").join(directory));
    let mut paths = BTreeMap::new();
    for entry in listing.map_err(|error| format!("{pattern}: {error}"))? {
        let name = entry?.file_name();
        let digits = name.to_str().and_then(|name| name.strip_prefix(prefix)?.strip_suffix(suffix));
        let Some((digits, id)) = digits.and_then(|text| Some((text, text.parse().ok()?))) else {
            continue;
        };
        if paths.insert(id, pattern.replace(MEMBER, digits).into()).is_some() {
            return Err(format!("{pattern}: two paths are for member {id}").into());
        }
    }
    if paths.is_empty() {
        return Err(format!("{pattern}: no path fits").into());
    }
    Ok(paths)
}
