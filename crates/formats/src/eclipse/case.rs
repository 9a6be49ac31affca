//! The files on disk that make up a run's summary.

use std::fs::{self, File};
use std::path::{Path, PathBuf};

use super::records::Records;
use super::vectors::Specification;
use crate::Limits;
use crate::choice::among;
use assimilo_model::{Result, fail};

/// No chain of restarts is longer, unless it is a circle.
const MOST_RESTARTS: usize = 100;

/// The extensions of one kind of summary.
struct Kind {
    specification: &'static str,
    unified: &'static str,
    /// A file for each report step has this letter and the step's number.
    split: char,
}

const KINDS: [Kind; 2] = [
    Kind { specification: "SMSPEC", unified: "UNSMRY", split: 'S' },
    Kind { specification: "FSMSPEC", unified: "FUNSMRY", split: 'A' },
];

/// The files in the order of reading, if `path` stands for a case and not for some other file.
pub(crate) fn summary_files(path: &Path) -> Result<Option<Vec<PathBuf>>> {
    let extension = path.extension().and_then(|e| e.to_str()).unwrap_or_default();
    let capitals = extension.to_ascii_uppercase();
    let is_part = among("SMSPEC FSMSPEC UNSMRY FUNSMRY", &capitals)
        || KINDS.iter().any(|kind| kind.step_of(extension).is_some());
    let case = match path {
        _ if path.is_dir() => only_case(path)?,
        _ if is_part || capitals == "DATA" => path.with_extension(""),
        _ if path.exists() => return Ok(None),
        _ => path.to_owned(),
    };
    let Some(mut files) = files_of(&case, &capitals) else {
        match extension {
            "data" if path.exists() => return Ok(None),
            _ if path.exists() => fail!(Incomplete, "the run has left no SMSPEC file"),
            _ => fail!(Incomplete, "there is no such file, and no summary of that name"),
        }
    };
    for _ in 0..MOST_RESTARTS {
        // A base that is gone matters only if an observation falls in it, which is found later.
        let base = base_of(&files[0]).and_then(|base| files_of(&base, ""));
        let Some(base) = base.filter(|base| !files.contains(&base[0])) else { break };
        files.splice(..0, base);
    }
    Ok(Some(files))
}

impl Kind {
    fn step_of(&self, extension: &str) -> Option<u32> {
        let digits = extension.strip_prefix([self.split, self.split.to_ascii_lowercase()])?;
        digits.parse().ok().filter(|_| digits.len() >= 4)
    }
}

fn entries(directory: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    let directory = if directory.as_os_str().is_empty() { Path::new(".") } else { directory };
    fs::read_dir(directory).into_iter().flatten().flatten().map(|entry| entry.path())
}

fn only_case(directory: &Path) -> Result<PathBuf> {
    let lists = |path: &PathBuf| {
        let has = |kind: &Kind| {
            path.extension().is_some_and(|e| e.eq_ignore_ascii_case(kind.specification))
        };
        KINDS.iter().any(has)
    };
    let mut cases: Vec<_> =
        entries(directory).filter(lists).map(|p| p.with_extension("")).collect();
    cases.sort();
    cases.dedup();
    match &cases[..] {
        [] => fail!(Incomplete, "the directory has no SMSPEC file"),
        [case] => Ok(case.clone()),
        [a, b, ..] => {
            fail!(Ambiguous, "both {} and {} are there; name one", a.display(), b.display())
        }
    }
}

/// The case's files. Of two kinds, that of the extension `named` is taken, or else the newer.
fn files_of(case: &Path, named: &str) -> Option<Vec<PathBuf>> {
    // Flow writes its output in capitals, whatever the deck is called.
    let name = case.file_name()?;
    let alike =
        |path: &PathBuf| path.file_stem().is_some_and(|stem| stem.eq_ignore_ascii_case(name));
    let mut own: Vec<_> = entries(case.parent()?).filter(alike).collect();
    if own.iter().any(|path| path.file_stem() == Some(name) && has(path, "SMSPEC")) {
        own.retain(|path| path.file_stem() == Some(name));
    }
    let with = |extension: &str| own.iter().find(|path| has(path, extension)).cloned();
    let changed = |path: &PathBuf| fs::metadata(path).and_then(|file| file.modified()).ok();
    let kinds = KINDS.iter().filter_map(|kind| Some((kind, with(kind.specification)?)));
    let (kind, specification) = kinds.max_by_key(|(kind, path)| {
        ([kind.specification, kind.unified].contains(&named), changed(path))
    })?;
    let numbered =
        |path: &PathBuf| Some((kind.step_of(path.extension()?.to_str()?)?, path.clone()));
    let mut split: Vec<_> = own.iter().filter_map(numbered).collect();
    split.sort();
    let split: Vec<_> = split.into_iter().map(|(_, path)| path).collect();
    let is_current =
        |path: &PathBuf| named == kind.unified || changed(path) >= split.first().and_then(changed);
    let steps = with(kind.unified).filter(is_current).map_or(split, |path| vec![path]);
    Some([vec![specification], steps].concat())
}

fn has(path: &Path, extension: &str) -> bool {
    path.extension().is_some_and(|own| own.eq_ignore_ascii_case(extension))
}

/// The case that an SMSPEC file says it restarts. A damaged file is reported when it is read.
fn base_of(path: &Path) -> Option<PathBuf> {
    let (mut file, mut specification) = (File::open(path).ok()?, Specification::default());
    let mut records = Records::new(&mut file, Limits::default());
    while let Some(heading) = records.next().ok()?.filter(|h| h.keyword != "KEYWORDS") {
        specification.read(&mut records, &heading).ok()?;
    }
    let base = Some(specification.base).filter(|base| !base.is_empty())?;
    Some(path.parent()?.join(base))
}
