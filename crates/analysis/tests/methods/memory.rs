//! The estimates on which admission rests, against what the analyses allocate.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::sync::atomic::{AtomicIsize, Ordering::Relaxed};

use assimilo_analysis::{self as analysis, Problem, Unwatched};
use assimilo_model::{Fitted, Grid, Group, ObservationSet, Parcel, Result, Shelf};
use ndarray::{Array2, Axis};
use serde_json::{Value, json};
use support::Discard;

use crate::large::members;

/// Counts what the threads of one pool hold, since other tests run beside this one.
struct Counting;

thread_local!(static COUNTED: Cell<bool> = const { Cell::new(false) });
static HELD: AtomicIsize = AtomicIsize::new(0);
static PEAK: AtomicIsize = AtomicIsize::new(0);

fn count(bytes: isize) {
    if COUNTED.get() {
        PEAK.fetch_max(HELD.fetch_add(bytes, Relaxed) + bytes, Relaxed);
    }
}

// SAFETY: every call is passed on as it is.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        count(layout.size() as isize);
        unsafe { System.alloc(layout) }
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        count(layout.size() as isize);
        unsafe { System.alloc_zeroed(layout) }
    }

    unsafe fn realloc(&self, start: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        count(size as isize - layout.size() as isize);
        unsafe { System.realloc(start, layout, size) }
    }

    unsafe fn dealloc(&self, start: *mut u8, layout: Layout) {
        count(-(layout.size() as isize));
        unsafe { System.dealloc(start, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

/// Stands in for a disk: what it keeps is not counted.
struct Disk;

struct OnDisk(Vec<u8>);

fn uncounted<T>(work: impl FnOnce() -> T) -> T {
    let was = COUNTED.replace(false);
    let result = work();
    COUNTED.set(was);
    result
}

impl Shelf for Disk {
    fn put(&self, bytes: &[u8]) -> Result<Box<dyn Parcel>> {
        Ok(Box::new(OnDisk(uncounted(|| bytes.to_vec()))))
    }
}

impl Parcel for OnDisk {
    fn read(&self, out: &mut [u8]) -> Result<()> {
        Parcel::read(&self.0, out)
    }
}

impl Drop for OnDisk {
    fn drop(&mut self) {
        uncounted(|| self.0 = Vec::new());
    }
}

/// Runs each of the settings in turn, on what the one before left, and checks its estimate. Returns
/// the last one's peak and record.
fn check(
    fields: &[(Group, Array2<f64>)],
    schedule: &[Value],
    shelf: Option<&Disk>,
) -> (isize, Value) {
    let mut last = Default::default();
    let cells = Vec::from_iter((0..fields[0].0.size() - 1).step_by(997));
    let next = Vec::from_iter(cells.iter().map(|cell| cell + 1));
    let responses =
        (fields[0].1.select(Axis(0), &cells) + fields[0].1.select(Axis(0), &next)).mapv(f64::tanh);
    let set = ObservationSet::new("y", vec![0.0; cells.len()], vec![0.2; cells.len()]).unwrap();
    let (mut fitted, before) = (Fitted::default(), HELD.load(Relaxed));
    for settings in schedule {
        let problem = fields.iter().fold(Problem::new(), |all, (group, x)| all.group(group, x));
        let problem = problem.observed(&set, responses.view()).previous(&fitted);
        let problem = shelf.iter().fold(problem, |problem, disk| problem.shelf(*disk));
        let parsed = support::settings(settings.clone());
        let estimate = analysis::check(&problem, &parsed).unwrap() as isize;
        PEAK.store(HELD.load(Relaxed), Relaxed);
        let outcome = analysis::run(&problem, &parsed, &mut Discard, &Unwatched).unwrap();
        let peak = PEAK.load(Relaxed) - before;
        println!("{settings}: {peak} of {estimate}");
        assert!((peak..4 * peak).contains(&estimate), "{settings}: {peak} against {estimate}");
        (fitted, last) = (outcome.fitted, (peak, json!(outcome.record)));
    }
    last
}

#[test]
fn the_estimates_bound_the_peaks_and_are_not_far_above_them() {
    let pool = rayon::ThreadPoolBuilder::new().num_threads(2).start_handler(|_| COUNTED.set(true));
    let field = |name: &str, shape: [usize; 3], seed| {
        (Group::on_grid(name, Grid::new(&shape).unwrap()), members(shape, 100, seed))
    };
    let (volume, slab) = ([field("x", [80, 80, 12], 0)], [field("x", [200, 200, 2], 0)]);
    let mut tied = [field("a", [70, 70, 6], 0), field("b", [70, 70, 6], 1)];
    tied[1].1 = &tied[1].1 + &tied[0].1;
    let enif = json!({"name": "enif"});
    let unshared =
        json!({"name": "enif", "prior": {"kind": "pooled", "parents": 24, "weight": 0.5}});
    let mut facies = [field("x", [200, 200, 2], 0)];
    facies[0].1.mapv_inplace(|x| if x > 0.5 { 6.5 } else { 2.5 });
    let rounds = |method: &Value, count| {
        Vec::from_iter((1..=count).map(|round| json!({"method": method, "iteration": round})))
    };
    let small = Vec::from_iter((0..6).map(|at| field(&format!("p{at}"), [64, 64, 3], at)));
    let draws = support::normals(&mut support::rng(0), 1000, 1500);
    let scalars = [(Group::new("x", 1000).unwrap(), draws)];
    pool.build().unwrap().install(|| {
        check(&volume, &[json!({"method": enif})], None);
        check(&volume, &[json!({"method": {"name": "parametric"}})], None);
        check(&slab, &[json!({"method": unshared})], None);
        check(&facies, &rounds(&json!({"name": "enkf"}), 2), Some(&Disk));
        check(&small, &rounds(&enif, 2), Some(&Disk));
        check(&scalars, &rounds(&enif, 2), Some(&Disk));

        let [held, shelved] =
            [None, Some(&Disk)].map(|shelf| check(&tied, &rounds(&enif, 3), shelf));
        assert_eq!(held.1, shelved.1);
        let ensemble = 4 * 2 * tied[0].1.len() as isize;
        assert!(shelved.0 < held.0 - 3 * ensemble, "{} against {}", shelved.0, held.0);
    });
}
