//! Where a grid lies, what parameters are called and what measurements say.

use assimilo_model::{Fault, Forecast, Grid, Group, ObservationSet, Points, Relation};
use ndarray::array;

fn grid() -> Grid {
    Grid::new(&[3, 2, 2]).unwrap().with_spacing(&[50.0, 20.0, 4.0]).unwrap()
}

#[test]
fn a_grid_with_no_origin_starts_at_zero() {
    let points = Points::of(&Group::on_grid("g", grid()), &[0, 2, 11]).unwrap();
    assert_eq!(points.positions, array![[0.0, 0.0, 0.0], [100.0, 0.0, 0.0], [100.0, 20.0, 4.0]]);
}

#[test]
fn cells_lie_on_the_map_by_the_origin_and_the_rotation() {
    let grid = grid().with_origin(&[4.5e5, 6.7e6, 2000.0]).unwrap().with_rotation(30.0).unwrap();
    let points = Points::of(&Group::on_grid("g", grid.clone()), &[0, 11]).unwrap();
    let cos = 0.75_f64.sqrt();
    let last = [4.5e5 + 100.0 * cos - 10.0, 6.7e6 + 50.0 + 20.0 * cos, 2004.0, 0.0];
    let near = |a: [f64; 4], b: [f64; 4]| a.iter().zip(b).all(|(a, b)| (a - b).abs() < 1e-8);
    assert_eq!(points.at(0), [4.5e5, 6.7e6, 2000.0, 0.0]);
    assert!(near(points.at(1), last));
    assert!(near(grid.to_own_axes()(last), [100.0, 20.0, 4.0, 0.0]));
}

#[test]
fn a_rotation_needs_a_plane_that_does_not_wrap() {
    let wraps = [true, false, false];
    let refused = [
        Grid::new(&[5]).unwrap().with_rotation(10.0),
        grid().with_periodic(&wraps).unwrap().with_rotation(10.0),
        grid().with_rotation(10.0).unwrap().with_periodic(&wraps),
    ];
    assert!(refused.into_iter().all(|grid| grid.unwrap_err().fault == Fault::InvalidOption));
    assert_eq!(grid().with_rotation(f64::NAN).unwrap_err().fault, Fault::InvalidValue);
    assert_eq!(grid().with_origin(&[0.0]).unwrap_err().fault, Fault::WrongShape);
}

#[test]
fn each_parameter_has_one_name_of_its_own() {
    let named = |names: &[&str]| {
        Group::new("g", 2).unwrap().with_names(names.iter().map(|&name| name.into()).collect())
    };
    assert_eq!(named(&["A", "B"]).unwrap().label(1), "B");
    assert_eq!(named(&["A"]).unwrap_err().fault, Fault::WrongShape);
    assert_eq!(named(&["A", "A"]).unwrap_err().fault, Fault::Ambiguous);
    assert_eq!(named(&["A", "B\nC"]).unwrap_err().fault, Fault::InvalidValue);
}

#[test]
fn a_set_has_relations_only_if_one_is_an_inequality() {
    let set =
        |relations| ObservationSet::new("o", vec![1.0; 2], vec![1.0; 2])?.with_relations(relations);
    let bounds = vec![Relation::Equal, Relation::AtMost];
    assert_eq!(set(bounds.clone()).unwrap().relations(), Some(&bounds[..]));
    assert_eq!(set(vec![Relation::Equal; 2]).unwrap().relations(), None);
    assert_eq!(set(vec![Relation::AtLeast]).unwrap_err().fault, Fault::WrongShape);
}

#[test]
fn a_run_that_stopped_early_does_not_shape_the_forecast() {
    let run = |id: u32, keys: [&str; 2], values: [f64; 2]| Forecast {
        members: vec![id],
        keys: Some(keys.map(String::from).into()),
        values: array![[values[0]], [values[1]]],
    };
    let runs = [
        run(0, ["a@1", "a@1.5"], [1.0, 9.0]),
        run(2, ["a@1", "a@2"], [2.0, 3.0]),
        run(5, ["a@1", "a@2"], [4.0, 5.0]),
        run(7, ["a@2", "a@1"], [7.0, 6.0]),
    ];
    let all = Forecast::gather(&[0, 1, 2, 5, 7], &runs).unwrap();
    assert_eq!(all.keys.unwrap(), ["a@1", "a@2"]);
    let values = all.values.mapv(|value| if value.is_nan() { -1.0 } else { value });
    assert_eq!(values, array![[1.0, -1.0, 2.0, 4.0, 6.0], [-1.0, -1.0, 3.0, 5.0, 7.0]]);
    assert_eq!(Forecast::gather(&[0, 2], &runs).unwrap_err().fault, Fault::UnknownName);
}
