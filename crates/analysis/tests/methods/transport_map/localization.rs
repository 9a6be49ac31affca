//! Which cells move, and how close a localised update comes to the exact one.

use assimilo_analysis::{self as analysis, Problem};
use assimilo_model::{Graph, Grid, Group, ObservationSet};
use ndarray::{Array2, Axis, array};
use serde_json::{Value, json};
use support::fields::{GaussianField, exponential};
use support::{dense, normals, rng};

use super::{enkf, map, maps_used, observations};

fn smooth_line() -> Array2<f64> {
    GaussianField::new(&[30], exponential(&[60.0], 0.0)).sample(&mut rng(1), 50)
}

fn moved_by(group: &Group, set: &ObservationSet, localization: Value) -> Vec<usize> {
    let x = smooth_line();
    let settings = map(json!({"localization": localization}));
    let members =
        support::update((group, &x), (set, Some(&x.select(Axis(0), &[1]))), None, &settings).0;
    (0..30).filter(|&cell| members.row(cell) != x.row(cell)).collect()
}

#[test]
fn cells_out_of_reach_come_back_bit_for_bit() {
    let grid = Grid::new(&[30]).unwrap().with_spacing(&[10.0]).unwrap();
    let line = Group::on_grid("x", grid.clone());
    let ring = Group::on_grid("x", grid.with_periodic(&[true]).unwrap());
    let star = Graph::from_edges(30, &[[1, 7], [7, 20], [20, 21], [1, 9]]).unwrap();
    let star = Group::new("x", 30).unwrap().with_graph(star).unwrap();
    let at = |place: f64| observations(&[1.0], 0.3).with_locations(array![[place]]).unwrap();
    let read =
        observations(&[1.0], 0.3).with_operator(&line, support::selection(&[1], 30)).unwrap();
    let (distance, graph) =
        (json!({"kind": "distance", "radius": 30}), json!({"kind": "graph", "hops": 2}));

    assert_eq!(moved_by(&line, &at(10.0), distance.clone()), [0, 1, 2, 3, 4]);
    assert_eq!(moved_by(&ring, &read, distance.clone()), [0, 1, 2, 3, 4, 28, 29]);
    assert_eq!(moved_by(&ring, &read, graph.clone()), [0, 1, 2, 3, 29]);
    assert_eq!(moved_by(&line, &at(10.0), graph.clone()), [0, 1, 2, 3]);
    assert_eq!(moved_by(&star, &read, graph), [1, 7, 9, 20]);
    assert_eq!(moved_by(&star, &read, json!({"kind": "auto"})), [1, 7, 9, 20, 21]);
    assert_eq!(moved_by(&line, &at(1e4), distance.clone()), [0; 0]);
    assert_eq!(moved_by(&line, &at(f64::NAN), distance).len(), 30);
}

#[test]
fn by_default_local_data_bring_a_field_much_closer_to_the_exact_update_than_enkf() {
    let field = GaussianField::new(&[24, 24], exponential(&[8.0, 8.0], 0.0));
    let group = Group::on_grid("x", Grid::new(&[24, 24]).unwrap());
    let cells: Vec<_> = (0..30).map(|k| k * 131 % 576).collect();
    let h = support::selection(&cells, 576);
    let (x, errors) = (field.sample(&mut rng(1), 60), normals(&mut rng(2), 30, 60) * 0.3);
    let (y, data) =
        (x.select(Axis(0), &cells), field.sample(&mut rng(3), 1).select(Axis(0), &cells));
    let exact = &x + &field.gain(&h.to_dense(), 0.3).dot(&(&data - &y - &errors));
    let set = observations(data.as_slice().unwrap(), 0.3);
    let plain =
        support::update((&group, &x), (&set, Some(&y)), Some(&-&errors), &enkf(json!({}))).0;

    let places =
        Array2::from_shape_fn((30, 2), |(k, axis)| [cells[k] % 24, cells[k] / 24][axis] as f64);
    for set in [set.clone().with_operator(&group, h), set.with_locations(places)] {
        let (members, record) = support::update(
            (&group, &x),
            (&set.unwrap(), Some(&y)),
            Some(&errors),
            &map(json!({})),
        );
        let [ours, theirs] =
            [&members, &plain].map(|members| dense::update_error(members, &exact, &x));
        println!("{ours} {theirs} {}", record.methods[0].details);
        assert_eq!(maps_used(&record), ["local"]);
        assert!(ours < 0.6 * theirs, "{ours} against {theirs}");
    }
}

#[test]
fn an_observation_of_one_field_reaches_other_fields_and_scalars() {
    let (grid, x) = (Grid::new(&[30]).unwrap(), smooth_line());
    let groups = [
        Group::on_grid("x", grid.clone()),
        Group::on_grid("twice", grid),
        Group::new("scalar", 1).unwrap(),
    ];
    let (twice, scalar) = (&x * 2.0, -x.select(Axis(0), &[5]));
    let set =
        observations(&[1.5], 0.1).with_operator(&groups[0], support::selection(&[5], 30)).unwrap();
    let problem =
        Problem::new().group(&groups[0], &x).group(&groups[1], &twice).group(&groups[2], &scalar);
    let posterior =
        analysis::update(&problem.observed_with(&set, None, None), &map(json!({}))).unwrap();
    let [x, twice, scalar] = [0, 1, 2].map(|group| posterior.groups[group].clone().into_f64());
    assert!((dense::mean(&x)[5] - 1.5).abs() < 0.1);
    dense::assert_close(&twice, &(&x * 2.0), 0.02);
    dense::assert_close(&scalar, &-x.select(Axis(0), &[5]), 0.02);
}

#[test]
fn data_that_depend_on_a_whole_reservoir_fall_back_to_one_matrix_with_a_warning() {
    let group = Group::on_grid("x", Grid::new(&[20, 20, 5]).unwrap());
    let hidden = normals(&mut rng(1), 10, 50);
    let x = normals(&mut rng(2), 2000, 10).dot(&hidden) + normals(&mut rng(3), 2000, 50) * 10.0;
    let y = normals(&mut rng(4), 200, 10).dot(&hidden);
    let set = observations(&y.column(0).to_vec(), 3.0);
    let located = set.clone().with_locations(Array2::from_elem((200, 2), 7.0)).unwrap();
    let mean_after = |set, settings| {
        let (members, record) = support::update((&group, &x), (set, Some(&y)), None, &settings);
        (dense::column((dense::mean(&members) - dense::mean(&x)).view()), record)
    };
    let exact = mean_after(&set, enkf(json!({"update": "square_root"}))).0;
    for set in [&set, &located] {
        let (change, record) = mean_after(set, map(json!({"update": "deterministic"})));
        assert_eq!(maps_used(&record), ["mean_field"]);
        assert!(record.warnings[0].contains("200 observations were not localised"));
        dense::assert_close(&change, &exact, 0.2);
    }
}
