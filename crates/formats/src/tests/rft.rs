//! Points in wells and on the map: their keys, and the responses that they find.

use assimilo_model::{Fault, ObservationSet, Result};

use super::eclipse::{egrid, ints, reals, texts};
use super::{assert_refused, assert_same, with};
use crate::Format::{self, Csv, Eclipse};

fn observed(file: &str) -> ObservationSet {
    with(Csv, "relative_error=0.1", |reader| reader.observations(file.as_bytes(), "set")).unwrap()
}

fn responses(format: Format, set: &ObservationSet, file: impl AsRef<[u8]>) -> Result<Vec<f64>> {
    let (values, _) = with(format, "", |reader| reader.responses(file.as_ref(), set))?;
    Ok(values.into_f64().into_iter().collect())
}

/// Well K1 on a day of January 2020, in the cells (1, 1), (2, 1) and (1, 2) of a faulted layer.
fn survey(day: i32) -> Vec<u8> {
    [
        reals("TIME", &[day as f32 - 1.0]),
        ints("DATE", &[day, 1, 2020]),
        texts("WELLETC", 8, &["DAYS", "K1", "", "METRES"]),
        ints("CONIPOS", &[1, 2, 1]),
        ints("CONJPOS", &[1, 1, 2]),
        ints("CONKPOS", &[1, 1, 1]),
        texts("HOSTGRID", 8, &["", "", ""]),
        reals("DEPTH", &[2.0, 10.0, 2.0]),
        reals("PRESSURE", &[100.0, 200.0, 300.0].map(|bar| bar + day as f32)),
        reals("SWAT", &[0.25, 0.5, 0.75]),
    ]
    .concat()
}

#[test]
fn an_rft_file_answers_with_the_cell_that_holds_the_point() {
    // The pillars lean, so that at a depth of 3 the first cell lies between 1001.5 and 1011.5.
    let grid = egrid(0.5, 8.0, &[1000.0, 5001.0, 1000.0, 5000.0, 1001.0, 5000.0]);
    let file = [grid, survey(11), survey(21)].concat();
    let set = observed(
        "well,date,east,north,tvd,pressure,soil\n\
         K1,2020-01-11,1011,5005,3,1,1\nK1,2020-01-11,1011,5025,3,1,\nK1,2020-01-21,1020,5005,11,1,\n\
         K1,2020-01-21,1001,5005,3.5,1,\nK2,2020-01-21,1011,5005,3,1,\n",
    );
    let expected = [111.0, 0.75, 311.0, 221.0, f64::NAN, f64::NAN];
    assert_same(responses(Eclipse, &set, &file).unwrap(), expected);
    let by_depth = observed("well,days,tvd,pressure\nK1,20,9,1\n");
    assert_eq!(responses(Eclipse, &by_depth, &file), Ok(vec![221.0]));
    let far = observed("well,date,east,north,tvd,pressure\nK1,2020-01-11,11,5,3,1\n");
    assert_refused(responses(Eclipse, &far, &file), Fault::Incomplete, "no observation lies");
}

#[test]
fn with_no_grid_only_a_connections_own_depth_will_do() {
    let read = |row: &str| {
        responses(Eclipse, &observed(&format!("well,date,tvd,pressure\n{row},1\n")), survey(11))
    };
    assert_eq!(read("K1,2020-01-11,10"), Ok(vec![211.0]));
    assert_refused(read("K1,2020-01-11,9"), Fault::MissingInput, "EGRID");
    assert_refused(read("K1,2020-01-11,2"), Fault::Ambiguous, "several connections");
    assert_refused(read("K1,2020-01-12,10"), Fault::Incomplete, "ends before");
    assert_refused(read("K9,2020-01-11,10"), Fault::MissingInput, "WRFTPLT");
}

#[test]
fn points_at_one_depth_stay_apart() {
    let statement = |east, value| {
        format!(
            "RFT_OBSERVATION {{ WELL = K1; DATE = 2020-01-11; VALUE = {value}; ERROR = 1; \
             EAST = {east}; NORTH = 5; TVD = 90; }};"
        )
    };
    let rows =
        "well,date,east,north,tvd,PRESSURE\nK1,2020-01-11,1,5,90,250\nK1,2020-01-11,8,5,90,270\n";
    for file in [&[statement(1, 240), statement(8, 270), statement(1, 260)].concat(), rows] {
        let set = observed(file);
        let keys = [1, 8].map(|east| format!("PRESSURE:K1:90,{east},5@2020-01-11"));
        assert_eq!((set.keys().unwrap(), set.values()), (&keys[..], &[250.0, 270.0][..]));
        assert_eq!(responses(Csv, &set, rows), Ok(vec![250.0, 270.0]));
    }
}

#[test]
fn a_measured_depth_is_not_taken_for_a_vertical_one() {
    let table = "well,date,md,tvd,pressure\nK1,2020-01-11,90,80,1\nK1,2020-01-11,120,90,2\n";
    let read = |columns: &str, depths: &str| {
        let set = observed(&format!("well,date,{columns},pressure\nK1,2020-01-11,{depths},7\n"));
        responses(Csv, &set, table)
    };
    assert_eq!([read("tvd", "90"), read("md,tvd", "90,80")], [Ok(vec![2.0]), Ok(vec![1.0])]);
    assert_refused(read("tvd", "120"), Fault::MissingInput, "no response");
    assert_refused(read("md,tvd", "80,70"), Fault::MissingInput, "no response");
}

#[test]
fn a_seismic_point_takes_the_nearest_response_within_a_tenth() {
    let set = observed("x_utme,y_utmn,obs\n500.46,700.23,1\n525,700,1\n");
    let table =
        "x_utme,y_utmn,obs\n525.05,700,9\n525,700,2\n525,700.05,9\n500.5,700.2,1\n500.4,700.3,9\n";
    assert_eq!(responses(Csv, &set, table), Ok(vec![1.0, 2.0]));
    let far = "x_utme,y_utmn,obs\n525,700,2\n500.54,700.31,1\n";
    assert_refused(responses(Csv, &set, far), Fault::MissingInput, "OBS:500.46,700.23");
}
