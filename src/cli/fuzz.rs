//! What the targets in `.ci/fuzz` run. No input may panic, and what is read must be whole.

use std::io::{Cursor, Write};
use std::sync::LazyLock;

use crate::formats::pest::{Control, Ensemble, Kind, Parameter};
use crate::formats::{Dialect, Expected, Format, Labels, Limits, Reader, write_array};
use crate::model::{Array, Group, ObservationSet};
use crate::store::{Range, Store};

const LIMITS: Limits =
    Limits { rows: 2000, columns: 50, array_bytes: 1 << 17, memory_bytes: 1 << 18 };

/// Reads the bytes as everything that a file with this extension can hold.
pub fn file(extension: &str, bytes: &[u8]) {
    let format = Format::from_path(format!("input.{extension}").as_ref()).expect("a format");
    if format == Format::Xlsx && bytes.starts_with(b"<") {
        return file(extension, &workbook_with(bytes));
    }
    let _ = Format::detect(None, bytes);
    let (dialect, scratch) = (&Dialect::default(), &std::env::temp_dir());
    let reader = Reader { format, dialect, limits: LIMITS, scratch };
    if let Ok((array, _)) = reader.array(bytes, "permx") {
        check_round_trip(reader, &array);
    }
    check_form(reader, bytes);
    if let Ok(matrix) = reader.sparse(bytes, &|_, _| Ok(())) {
        assert!(matrix.is_csr() && matrix.check_compressed_structure().is_ok());
    }
    let group = Group::new("permx", 4).expect("a group");
    let _ = (reader.mask(bytes), reader.labels(bytes), reader.graph(bytes, &group));
    let _ = (reader.observations(bytes, "data"), reader.grid(bytes, "grid"));
    if let Ok((_, layout)) = reader.forecasts(bytes, None) {
        assert!(layout.names.is_none_or(|keys| keys.len() == layout.rows));
    }
    let keys = ["WOPR@2020-01-01", "WOPR@2020-02-01", "WBHP:P1@90"].map(String::from);
    let set = ObservationSet::keyed("data", keys.into(), vec![1.0; 3], vec![1.0; 3]);
    let set = set.expect("a set");
    let _ = reader.locate(bytes, set.clone());
    if let Ok((_, layout)) = reader.responses(bytes, &set) {
        assert_eq!(layout.rows, 3);
        assert!(layout.members.is_none_or(|ids| ids.len() == layout.columns && ids.is_sorted()));
    }
    for key in ["PRESSURE:P1:2@2020-01-11", "BREAKTHROUGH:WBHP:P1:0.5@2020-01-11", "OBS:1,2"] {
        let set = ObservationSet::keyed("data", vec![key.into()], vec![1.0], vec![1.0]);
        let set = set.and_then(|set| set.with_locations(ndarray::array![[5.0, 5.0, 2.0]]));
        assert!(
            reader.responses(bytes, &set.expect("a set")).ok().is_none_or(|read| read.1.rows == 1)
        );
    }
}

/// Reads the bytes as each of PEST's files. A control file's tables are what follows a form feed.
pub fn pest(bytes: &[u8]) {
    let (dialect, limits) = (&Dialect::default(), LIMITS);
    let mut parts = bytes.splitn(2, |&byte| byte == 0x0c);
    let (text, table) = (parts.next().unwrap_or_default(), parts.next().unwrap_or_default());
    let open = |_: &str| Ok(Box::new(Cursor::new(table.to_vec())) as Box<dyn std::io::Read>);
    if let Ok(mut control) = Control::read(text, &open, dialect, limits) {
        let is_sound = |own: &Parameter| own.kind != Kind::Log || own.bounds[0] <= own.bounds[1];
        assert!(control.parameters.iter().all(is_sound));
        let _ = control.locate(table, dialect);
    }
    let table = Ensemble::read_table(bytes, &|name| name.starts_with('k'), dialect, limits);
    for ensemble in [table, Ensemble::read_binary(bytes, limits)].into_iter().flatten() {
        assert_eq!(ensemble.values.dim(), (ensemble.members.len(), ensemble.names.len()));
        ensemble.write(&mut Vec::new()).expect("it can be written");
    }
}

/// A sound workbook around this sheet, since a changed zip file never gets past its checksums.
fn workbook_with(sheet: &[u8]) -> Vec<u8> {
    let mut sample = Vec::new();
    write_array(Format::Xlsx, &ndarray::array![[1.0]], &Labels::default(), &mut sample)
        .expect("memory");
    let mut sample = zip::ZipArchive::new(Cursor::new(sample)).expect("a zip file");
    let (name, mut zip) =
        ("xl/worksheets/sheet1.xml", zip::ZipWriter::new(Cursor::new(Vec::new())));
    let replaced = sample.index_for_name(name);
    for at in (0..sample.len()).filter(|&at| Some(at) != replaced) {
        zip.raw_copy_file(sample.by_index(at).expect("a part")).expect("memory");
    }
    zip.start_file(name, zip::write::SimpleFileOptions::default()).expect("memory");
    zip.write_all(sheet).expect("memory");
    zip.finish().expect("memory").into_inner()
}

/// Parameters have as many names and ids as rows and columns, and their form can be written.
fn check_form(reader: Reader, bytes: &[u8]) {
    let (expected, mut values) = (Expected { name: "permx", ..Expected::default() }, Vec::new());
    let Ok(layout) = reader.parameters(bytes, expected, &|_, _| Ok(()), &mut values) else {
        return;
    };
    assert_eq!(values.len(), layout.rows * layout.columns * layout.dtype.bytes());
    let (members, keys, form) =
        (layout.members.as_deref(), layout.names.as_deref(), Some(&layout.form));
    assert!(keys.is_none_or(|names| names.len() == layout.rows));
    assert!(members.is_none_or(|ids| ids.len() == layout.columns && ids.is_sorted()));
    let ones = ndarray::Array2::from_elem((layout.rows, layout.columns), 1.0);
    let labels = Labels { members, keys, form, ..Labels::default() };
    write_array(reader.format, &ones, &labels, &mut Vec::new()).expect("it can be written");
}

/// What was read must come back the same from npy and from CSV.
fn check_round_trip(reader: Reader, array: &Array) {
    let values = array.clone().into_f64();
    let members: Vec<_> = (0..values.ncols() as u32).collect();
    for format in [Format::Npy, Format::Csv] {
        let (labels, mut file) = (Labels { members: Some(&members), ..Labels::default() }, vec![]);
        write_array(format, &values, &labels, &mut file).expect("it can be written");
        let again = Reader { format, limits: Limits::default(), ..reader }.array(&file[..], "");
        let again = again.expect("it can be read again").0.into_f64();
        assert_eq!(again.dim(), values.dim());
        assert!(again.iter().zip(&values).all(|(a, b)| a == b || (a.is_nan() && b.is_nan())));
    }
}

/// The records and the other entries of the archive that the tests keep.
static SAMPLE: LazyLock<(Vec<u8>, Vec<u8>)> = LazyLock::new(|| {
    let path = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/data/format-1/session.tar");
    let tar = std::fs::read(path).expect("the sample archive");
    let size = tar::Header::from_byte_slice(&tar[..512]).size().expect("a size") as usize;
    (tar[512..512 + size].to_vec(), tar[512 + size.next_multiple_of(512)..].to_vec())
});

/// Imports the sample archive with one stretch of its records replaced, and opens all that it
/// holds. The first three bytes give the stretch; the checksum is made to fit. Returns whether the
/// archive was taken.
pub fn archive(bytes: &[u8]) -> bool {
    static STORE: LazyLock<(Store, tempfile::TempDir)> = LazyLock::new(|| {
        let directory = tempfile::tempdir().expect("a directory");
        (Store::open(directory.path()).expect("a store"), directory)
    });
    let (store, (sample, blobs)) = (&STORE.0, &*SAMPLE);
    let [low, high, length, patch @ ..] = bytes else { return false };
    let start = usize::from(u16::from_le_bytes([*low, *high])) % sample.len();
    let end = sample.len().min(start + usize::from(*length));
    let records = [&sample[..start], patch, &sample[end..]].concat();
    let (mut header, mut tar) = (tar::Header::new_gnu(), tar::Builder::new(Vec::new()));
    header.set_size(records.len() as u64);
    let name = format!("records-{:08x}.jsonl", crc32fast::hash(&records));
    tar.append_data(&mut header, name, &records[..]).expect("memory");
    let tar = [tar.get_ref(), &blobs[..]].concat();
    if store.import("s", &mut &tar[..], 1 << 20, |_| Ok(())).is_err() {
        return false;
    }
    let analyses = store.read("s", |scope| scope.analyses(Range::ALL)).expect("checked records");
    for analysis in analyses {
        let _ = store.read("s", |scope| {
            let fixed = scope.fixed_inputs(&analysis.id)?;
            for inputs in fixed.into_iter().chain(scope.inputs(&analysis.request)) {
                if inputs.resident_bytes() < 1 << 24 {
                    let loaded = inputs.open(scope)?.load()?;
                    crate::analysis::check(&loaded.problem(), &analysis.request.settings)?;
                }
            }
            Ok(())
        });
    }
    store.delete_session("s").expect("whatever was imported can be deleted");
    true
}

#[cfg(test)]
mod tests {
    use std::fs;

    use rand::{RngExt, SeedableRng};

    /// The seeds include every input that once failed. `ASSIMILO_MUTANTS` asks for more mutants.
    #[test]
    fn every_seed_and_some_mutants_pass() {
        assert!(super::archive(&[0, 0, 0]), "the sample itself is taken");
        let mutants = std::env::var("ASSIMILO_MUTANTS").map_or(30, |count| count.parse().unwrap());
        for target in fs::read_dir("tests/data/fuzz-seeds").unwrap().map(Result::unwrap) {
            let name = target.file_name();
            let Some(target) = name.to_str().filter(|_| target.path().is_dir()) else { continue };
            for path in fs::read_dir(format!("tests/data/fuzz-seeds/{target}")).unwrap() {
                let seed = fs::read(path.unwrap().path()).unwrap();
                for bytes in (0..mutants).map(|number| mutant(&seed, number)).chain([seed.clone()])
                {
                    let passed = std::panic::catch_unwind(|| match target {
                        "archive" => drop(super::archive(&bytes)),
                        "pest" => super::pest(&bytes),
                        _ => super::file(target, &bytes),
                    });
                    assert!(passed.is_ok(), "{target}: {}", bytes.escape_ascii());
                }
            }
        }
    }

    fn mutant(seed: &[u8], number: u64) -> Vec<u8> {
        let (mut rng, mut bytes) = (rand_chacha::ChaCha8Rng::seed_from_u64(number), seed.to_vec());
        for _ in 0..rng.random_range(1..4) {
            let (at, other) = (rng.random_range(0..bytes.len()), rng.random_range(0..seed.len()));
            match rng.random_range(0..4) {
                0 => bytes[at] = rng.random(),
                1 => bytes[at] = seed[other],
                2 if bytes.len() > 1 => drop(bytes.remove(at)),
                _ => drop(bytes.splice(at..at, seed[other..].iter().copied().take(8))),
            }
        }
        bytes
    }
}
