//! The files on disk that make up a run's summary.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::records::Records;
use super::vectors::Specification;
use crate::Limits;
use crate::choice::among;
use assimilo_model::{Result, fail};

/// No chain of restarts is longer, unless it is a circle.
const MOST_RESTARTS: usize = 100;

/// Copying a run may leave its files out of order by less than this. More shows an earlier run.
const STALE_AFTER: Duration = Duration::from_secs(60);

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
pub(crate) fn case_files(path: &Path) -> Result<Option<Vec<PathBuf>>> {
    if path.is_file() && (has(path, "RFT") || has(path, "FRFT")) {
        let beside = ["EGRID", "egrid", "FEGRID", "fegrid"].map(|end| path.with_extension(end));
        let grid = beside.into_iter().find(|grid| grid.is_file());
        grid.iter().try_for_each(|grid| check_current(path, grid))?;
        return Ok(Some(grid.into_iter().chain([path.to_owned()]).collect()));
    }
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
    if let [specification, .., last] = &files[..] {
        check_current(last, specification)?;
    }
    for _ in 0..MOST_RESTARTS {
        // A base that is gone matters only if an observation falls in it, which is found later.
        let base = base_of(&files[0]).and_then(|base| files_of(&base, ""));
        let Some(base) = base.filter(|base| !files.contains(&base[0])) else { break };
        files.splice(..0, base);
    }
    Ok(Some(files))
}

/// Whether a file is clearly older than one that its run would have written before it.
pub(crate) fn is_stale(path: &Path, before: &Path) -> bool {
    let age = || changed(before)?.duration_since(changed(path)?).ok();
    age().is_some_and(|age| age >= STALE_AFTER)
}

fn changed(path: &Path) -> Option<std::time::SystemTime> {
    fs::metadata(path).and_then(|file| file.modified()).ok()
}

fn check_current(path: &Path, before: &Path) -> Result<()> {
    if is_stale(path, before) {
        fail!(
            Incomplete,
            "{} is older than {}, so an earlier run has left it; if it was only copied, touch it",
            path.display(),
            before.display()
        );
    }
    Ok(())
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
    let kinds = KINDS.iter().filter_map(|kind| Some((kind, with(kind.specification)?)));
    let (kind, specification) = kinds.max_by_key(|(kind, path)| {
        ([kind.specification, kind.unified].contains(&named), changed(path))
    })?;
    let numbered =
        |path: &PathBuf| Some((kind.step_of(path.extension()?.to_str()?)?, path.clone()));
    let mut split: Vec<_> = own.iter().filter_map(numbered).collect();
    split.sort();
    let mut split: Vec<_> = split.into_iter().map(|(_, path)| path).collect();
    // An earlier run that got further has left the rest.
    if let Some(last) = split.windows(2).position(|pair| is_stale(&pair[1], &pair[0])) {
        split.truncate(last + 1);
    }
    let first_split = split.first().and_then(|first| changed(first));
    let is_current = |path: &PathBuf| named == kind.unified || changed(path) >= first_split;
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
