"""Templates, and wells that are given by their cells."""

import assimilo
import numpy as np
import pandas as pd
import pytest
import resfo
import xtgeo

KEYS = ["WOPR:P1@30", "WWIR:I1@30"]
# The first axis points north, and the second west.
GRID = assimilo.Grid((4, 3, 2), (10, 20, 1), origin=(1000, 5000, 0), rotation=90)
PLACES = [[960, 5030], [1000, 5010]]
DECK = """\
RUNSPEC
TITLE
END
PATHS
 'SCH' 'include/schedule' /
/
GRID
INCLUDE
 'of-each-member.inc' /
SCHEDULE
SKIP
WELSPECS
 P1 G 9 9 /
/
ENDSKIP
INCLUDE -- the wells
 $SCH/wells.inc /
END
WELSPECS
 P1 G 9 9 /
/
"""
SCHEDULE = """\
WELSPECS
-- name group i j
 'P1' 'G' 4 3 1* OIL / a comment
 I1 1* 1
   1 2000 WATER /
/
COMPDAT
 'I*' 2* 1 2 OPEN /
 I1 3 0 1 1 OPEN /
/
"""


@pytest.fixture
def session(client):
    return client.create_session("study", {"permx": GRID, "top": (9, 9), "faults": 2})


def located(session, wells, **options):
    session.set_observations("history", [1, 2], 1, keys=KEYS, wells=wells, **options)
    return session.observations("history").json["locations"]


def write(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(text if isinstance(text, bytes) else text.encode())
    return path


def write_specification(file, vectors, form=resfo.Format.UNFORMATTED):
    keywords, wells, numbers = zip(*vectors, strict=True)
    arrays = [
        ("DIMENS  ", np.array([len(vectors), 4, 3, 2, 0, 0], dtype=">i4")),
        ("KEYWORDS", np.array([word.ljust(8) for word in keywords], dtype="S8")),
        ("WGNAMES ", np.array([word.ljust(8) for word in wells], dtype="S8")),
        ("NUMS    ", np.array(numbers, dtype=">i4")),
    ]
    resfo.write(file, arrays, form)
    return file


@pytest.mark.parametrize("form", ["dict", "frame", "indexed", "spreadsheet", "spaces"])
def test_wells_are_placed_from_i_and_j(session, tmp_path, form):
    frame = pd.DataFrame({"Well": ["P1", "I1"], "I": [4, 2], "J": [3, 1]})
    wells = {
        "dict": {"P1": (4, 3), "I1": np.array([2, 1])},
        "frame": frame,
        "indexed": frame.set_index("Well").rename_axis(None),
        "spreadsheet": write(tmp_path / "a.csv", frame.to_csv(sep=";").encode("utf-16")),
        "spaces": write(tmp_path / "b.txt", frame.to_string(index=False)),
    }[form]
    np.testing.assert_allclose(located(session, wells), PLACES)


@pytest.mark.parametrize("line_end", ["\n", "\r\n"])
def test_wells_are_placed_from_a_deck(session, tmp_path, line_end):
    write(tmp_path / "include/schedule/wells.inc", SCHEDULE.replace("\n", line_end))
    deck = write(tmp_path / "CASE.DATA", DECK.replace("\n", line_end))
    # I1 has two cells in the first column, and one in the third.
    np.testing.assert_allclose(located(session, deck), [PLACES[0], [1000, 5000 + 20 / 3]])


@pytest.mark.parametrize("ending", ["SMSPEC", "FSMSPEC"])
def test_wells_are_placed_from_a_summarys_connections(session, tmp_path, ending):
    form = resfo.Format.FORMATTED if ending == "FSMSPEC" else resfo.Format.UNFORMATTED
    others = [("BPR", ":+:+:+:+", 5)] * 120 + [("COPRL", "P1", 1), ("WOPR", "P1", 0)]
    connections = [("COPR", "P1", 24), ("CWIR", "I1", 1), ("CWIR", "I1", 15)]
    write_specification(tmp_path / f"CASE.{ending}", others + connections, form)
    np.testing.assert_allclose(located(session, tmp_path / "CASE"), PLACES)


def test_wells_on_a_corner_point_grid_are_at_their_cells(client, tmp_path):
    grid = xtgeo.create_box_grid((4, 3, 2), origin=(5e5, 6e6, 0), increment=(50, 80, 4), flip=-1)
    grid.to_file(tmp_path / "GRID.EGRID", "egrid")
    session = client.create_session("box", {"permx": tmp_path / "GRID.EGRID"})
    x, y, _ = (axis.values for axis in grid.get_xyz())
    expected = [[x[3, 2, 0], y[3, 2, 0]], [x[1, 0, 0], y[1, 0, 0]]]
    np.testing.assert_allclose(located(session, {"P1": (4, 3), "I1": (2, 1)}), expected, atol=1)


def test_of_different_grids_one_must_be_named(client):
    session = client.create_session("two", {"permx": GRID, "seismic": (9, 9, 9)})
    wells = {"P1": (4, 3), "I1": (2, 1)}
    with pytest.raises(ValueError, match="grid= permx or seismic"):
        located(session, wells)
    np.testing.assert_allclose(located(session, wells, grid="permx"), PLACES)


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("a.csv", "well,i,j\nP1,0,1\n", r"well P1 is at \(0, 1\), outside the grid of 4 x 3"),
        ("a.csv", "well,i,j\nP1,1.5,1\n", "well P1 needs two whole numbers"),
        ("a.csv", "i,j\n1,1\n", "needs the columns well, i and j"),
        ("A.DATA", "SCHEDULE\nINCLUDE\n 'gone.sch' /\n", "gone.sch, which does not exist"),
        ("A.DATA", "INCLUDE\n 'A.DATA' /\n", "includes itself"),
        ("A.DATA", "\nWELSPECS\n P1 G <I> 1 /\n/\n", "line 2: <I> is not the index"),
        ("A.DATA", "WELSPECS\n P1 G 1 1 /\n", "does not end"),
        ("A.DATA", "RUNSPEC\n", "no WELSPECS"),
        ("A.SMSPEC", "\0\0\0\x10DIMENS", "cut short"),
    ],
)
def test_wrong_wells_are_refused_with_the_file_and_the_cause(session, tmp_path, name, text, cause):
    with pytest.raises((ValueError, FileNotFoundError), match=f"{name}.*{cause}"):
        located(session, write(tmp_path / name, text))


def test_a_summary_with_no_connections_needs_its_deck(session, tmp_path):
    file = write_specification(tmp_path / "CASE.SMSPEC", [("WOPR", "P1", 0)])
    with pytest.raises(ValueError, match=r"CASE\.SMSPEC does not say where the wells are"):
        located(session, file)
    write(tmp_path / "CASE.DATA", "WELSPECS\n P1 G 4 3 /\n I1 G 2 1 /\n/\n")
    np.testing.assert_allclose(located(session, file), PLACES)


@pytest.fixture
def member(client):
    groups = {"faults": ["MULT:EAST", "SWL", "TABLE"], "rock": ["SWL", "OWC", "LOST"]}
    session, members = client.create_session("scalars", groups), []
    session.set_observations("data", [1], 1)
    shift = np.arange(4)
    prior = {
        "faults": np.array([1.5e-7, 0.1, 3], np.float32)[:, None] + shift.astype(np.float32),
        "rock": np.array([0.25, 1700.123456789012, np.nan])[:, None] + shift,
    }
    assimilo.history_match(
        lambda m: [m.id], session, prior, method="enkf", updates=1, prepare=members.append
    )
    return members[0]


def test_a_template_gets_the_values_and_keeps_all_else(member, tmp_path):
    text = (
        b"-- \xe6 <UNUSED>\r\n<EAST> <MULT:EAST> <faults:SWL> <rock:SWL>/ <OWC> <TABLE> A < 2\r\n"
    )
    member.fill(write(tmp_path / "deck.tmpl", text), filled := tmp_path / "run/deck.inc")
    values = b"1.5e-07 1.5e-07 0.1 0.25/ 1700.123456789012 3 A < 2\r\n"
    assert filled.read_bytes() == b"-- \xe6 <UNUSED>\r\n" + values


def test_a_wrong_template_is_refused_with_its_line(member, tmp_path):
    for text, cause in {
        "\n<OWK>": ", line 2: <OWK> is no parameter; the names are MULT:EAST",
        "<SWL>": ", line 1: <SWL> may be <faults:SWL> or <rock:SWL>",
        "<LOST>": ", line 1: <LOST> is nan",
        "{OWC}": " has no <NAME>",
    }.items():
        with pytest.raises(ValueError, match=f"deck.tmpl{cause}"):
            member.fill(write(tmp_path / "deck.tmpl", text), tmp_path / "deck.inc")
    with pytest.raises(ValueError, match="overwritten"):
        member.fill(tmp_path / "deck.tmpl", tmp_path / "deck.tmpl")
    assert not (tmp_path / "deck.inc").exists()
