//! Users' own files, through the routes.

use serde_json::json;

use crate::server::Server;

const CSV: &str = "text/csv";
const GRDECL: &str = "text/x-grdecl";

#[test]
fn a_spreadsheet_and_a_summary_meet_by_key_and_date() {
    let server = Server::start();
    let session = server.session("tables", json!([{"name": "x", "size": 1}]));
    let sheet = "\u{feff}Rates\r\nKey;Date;Value\r\n=P1;03/04/2020;210,5\r\nP2;03/04/2020;10\r\n";
    let sheet: Vec<u8> = sheet.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let path = "/observations/rates?relative_error=0.1&min_error=5";
    session.post_as(path, CSV, sheet.clone()).refused(422, "ambiguous", "line 3, column 2");
    session.post_as(&format!("{path}&dates=dmy"), CSV, sheet).ok();
    assert_eq!(
        session.get_as("/observations/rates", CSV).ok().text(),
        "key,value,std\n\"'=P1@2020-04-03\",210.5,21.05\n\"P2@2020-04-03\",10.0,5.0\n"
    );

    session.post_as("/ensembles/prior/parameters/x", CSV, "real-7,real-2\n0.7,0.2").ok();
    let summary =
        "REAL,DATE,P2,FOPT,=P1\n7,3 APR 2020,4,0,2\n2,1 JAN 2020,0,0,0\n2,3 APR 2020,3,0,1";
    let path = "/ensembles/prior/responses/rates";
    session.post_as(path, CSV, summary).ok();
    assert_eq!(session.get("/ensembles/prior/parameters/x").json(), json!([[0.2, 0.7]]));
    assert_eq!(
        session.get_as(path, CSV).ok().text(),
        "key,member_2,member_7\n\"'=P1@2020-04-03\",1.0,2.0\n\"P2@2020-04-03\",3.0,4.0\n"
    );
}

#[test]
fn a_field_of_active_cells_comes_out_as_grdecl_for_the_whole_grid() {
    let server = Server::start();
    let session = server.session("deck", json!([{"name": "permx", "grid": {"shape": [2, 2]}}]));
    session.post_as("/groups/permx/active", GRDECL, "PORO\n4*0.2 /\nACTNUM\n0 3*1 /").ok();
    let path = "/ensembles/prior/parameters/permx/members/3";
    session.post_as(path, GRDECL, "PERMX\n 1000000*1 /").refused(422, "wrong_shape", "1000000");
    session.post_as(path, GRDECL, "PORO\n3*0.2 /\nPERMX -- mD\n 2*1.5D2 7/").ok();
    assert_eq!(session.get_as(path, GRDECL).ok().text(), "PERMX\n 0.0 2*150.0 7.0\n/\n");
}
