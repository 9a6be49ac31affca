"""A study's own files and tables, in and out."""

import json
import os
import time

import assimilo
import numpy as np
import pandas as pd
import pytest
import resfo
from assimilo._bodies import encode_run

MEMBERS = 8
NAMES = ["FAULT:MULT", "OWC", "SWL"]
KEYS = ["WOPR:A1@2021-03-01", "WOPR:A1@2021-04-01"]
PRIOR = np.round(
    [[5], [1720], [0.2]] + [[2], [9], [0.03]] * np.random.default_rng(0).normal(size=(3, 8)), 3
)
RATES = np.round(np.outer([10, 9], PRIOR[0]), 3)


def write(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)
    return path


@pytest.fixture
def session(client):
    session = client.create_session("study", {"scalars": 3})
    session.set_observations("rates", [48, 44], 4, keys=KEYS)
    return session


@pytest.fixture
def runs(tmp_path):
    for member in range(MEMBERS):
        lines = [f"{name} {value}\n" for name, value in zip(NAMES, PRIOR[:, member], strict=True)]
        write(
            tmp_path / f"real-{member}/parameters.txt", "".join(lines[:: -1 if member == 3 else 1])
        )
        march, april = RATES[:, member]
        table = f"DATE,WOPR:A1\n2021-03-01,{march}\n2021-04-01,{april}\n2030-01-01,{member}\n"
        write(tmp_path / f"real-{member}/rates.csv", table)
    return tmp_path


def match(session, runs, prior, model=None, **options):
    model = model or (lambda member: runs / f"real-{member.id}/rates.csv")
    return assimilo.history_match(model, session, prior, method="enkf", updates=1, **options)


@pytest.mark.parametrize("form", ["pattern", "file", "frame", "rows"])
def test_a_prior_in_any_form_is_matched_by_name_and_resumed(session, runs, form):
    def prior(shift=0):
        frame = pd.DataFrame(PRIOR + shift, NAMES)
        if form == "pattern":
            lines = (f"{name} {value}\n" for name, value in frame[6].items())
            write(runs / "real-6/parameters.txt", "".join(lines))
            return str(runs / "real-{member}/parameters.txt")
        if form == "file":
            return write(runs / "design.csv", frame.T.rename_axis("REAL").to_csv())
        return frame if form == "frame" else frame.T.sample(frac=1, random_state=0)

    seen = {}

    def model(member):
        seen[member.step, member.id] = member.named("scalars")
        return runs / f"real-{member.id}/rates.csv"

    first = match(session, runs, {"scalars": prior()}, model)
    assert session.names("scalars") == NAMES
    assert seen[0, 3] == dict(zip(NAMES, PRIOR[:, 3], strict=True))
    np.testing.assert_array_equal(first.parameters("scalars", 0), PRIOR)

    seen.clear()
    assert match(session, runs, {"scalars": prior()}, model).analyses == first.analyses
    with pytest.raises(ValueError, match="other members"):
        match(session, runs, {"scalars": prior(shift=1)}, model)
    assert (seen, session.ensembles()) == ({}, ["iter-0", "iter-1"])


def test_members_go_back_into_the_users_layout_as_they_came_or_not_at_all(session, runs):
    result = match(session, runs, {"scalars": runs / "real-{member}/parameters.txt"})
    result.save_parameters("scalars", runs / "real-{member}/iter-1/parameters.txt")
    lines = [line.split() for line in (runs / "real-5/iter-1/parameters.txt").open()]
    assert [name for name, _ in lines] == NAMES
    assert [float(value) for _, value in lines] == list(result.parameters("scalars")[:, 5])

    write(runs / "real-7/iter-2", "a file where a directory must be")
    with pytest.raises(FileExistsError):
        result.save_parameters("scalars", runs / "real-{member}/iter-2/parameters.txt")
    assert list(runs.glob("real-*/iter-2")) == [runs / "real-7/iter-2"]


def test_a_json_object_comes_back_with_its_nesting(session, runs):
    nested = {"FAULT": {"MULT": 4.5}, "ROCK": {"SWL": 0.2, "SWCR": 0.3}}
    session.set_parameters("e", "scalars", write(runs / "in.json", json.dumps(nested)), member=0)
    session.save_parameters("e", "scalars", runs / "out.json", member=0)
    assert json.loads((runs / "out.json").read_text()) == nested


def test_a_field_has_options_of_its_own_and_keeps_its_keyword(client, runs):
    session = client.create_session("fields", {"phi": (2, 1), "k": (2, 1)})
    session.set_observations("rates", [48, 44], 4, keys=KEYS)
    for member, (k, _, phi) in enumerate(PRIOR.T):
        write(runs / f"real-{member}/rock.prop", f"PORO\n{phi} 0.3 /\nPERMX\n{k} 70 /\n")
    write(runs / "real-2/rock.prop", "")

    def model(member):
        member.save("k", runs / f"real-{member.id}/{member.step}/k.prop")
        return runs / f"real-{member.id}/rates.csv"

    prior = dict.fromkeys(["phi", "k"], runs / "real-{member}/rock.prop")
    options = {"phi": {"keyword": "PORO"}, "k": {"keyword": "PERMX"}}
    result = match(session, runs, prior, model, options=options)
    assert result.members(0) == [0, 1, 3, 4, 5, 6, 7]
    np.testing.assert_array_equal(result.parameters("phi", 0)[0], np.delete(PRIOR[2], 2))
    assert (runs / "real-1/0/k.prop").read_text().split() == [
        "PERMX",
        str(PRIOR[0, 1]),
        "70.0",
        "/",
    ]
    assert match(session, runs, prior, model, options=options).analyses == result.analyses


def test_a_run_with_no_whole_file_has_crashed_and_is_named(session, runs, caplog):
    write(runs / "real-1/rates.csv", "")
    write(runs / "real-2/rates.csv", "DATE,WOPR:A1\n")
    (runs / "real-3/rates.csv").unlink()
    options = {"oil": {"after": "2021-04-01"}}
    result = match(session, runs, {"scalars": PRIOR}, forecasts="oil", options=options)
    assert result.members() == [0, 4, 5, 6, 7]
    for member in (1, 2, 3):
        (line,) = (m for m in caplog.messages if m.startswith(f"member {member} of iter-0 crashed"))
        assert f"real-{member}/rates.csv" in line
    assert result.forecast_keys("oil") == ["WOPR:A1@2030-01-01"]
    assert result.forecasts("oil").tolist() == [[0, 4, 5, 6, 7]]


def test_a_crash_that_shows_in_one_small_set_costs_the_member_and_not_the_set(session, runs):
    session.set_observations("rft", [5], 1)

    def model(member):
        rft = runs / "absent.csv" if member.id == 2 else member.parameters["scalars"][:1]
        return {"rates": runs / f"real-{member.id}/rates.csv", "rft": rft}

    record = match(session, runs, {"scalars": PRIOR}, model).analyses[0].record
    assert (len(record["members"]), record["observations_used"]) == (MEMBERS - 1, 3)


def test_a_frames_index_names_its_members_and_a_series_its_parameters(session):
    session.set_parameters("e", "scalars", pd.DataFrame(PRIOR, NAMES))
    shuffled = pd.DataFrame(RATES.T, columns=KEYS).sample(frac=1, random_state=0)
    session.set_responses("e", "rates", shuffled)
    np.testing.assert_array_equal(session.responses("e", "rates"), RATES)
    session.set_parameters("f", "scalars", pd.Series(PRIOR[:, 2], NAMES)[::-1], member=2)
    np.testing.assert_array_equal(session.parameters("f", "scalars", member=2), PRIOR[:, 2])


def test_an_ert_file_goes_with_the_files_that_it_names(session, tmp_path):
    write(tmp_path / "data/rft.txt", "250 2\n260 3\n")
    write(
        tmp_path / "more.obs",
        "GENERAL_OBSERVATION G { DATA = RFT; RESTART = 1; OBS_FILE = data/rft.txt; };",
    )
    summary = "SUMMARY_OBSERVATION S { KEY = WOPR:A1; DATE = 2021-03-01; VALUE = 48; ERROR = 4; };"
    file = write(tmp_path / "obs.txt", f'{summary}\ninclude "more.obs";\n')
    session.set_observations("ert", file, wells=pd.DataFrame({"well": ["A1"], "x": 10, "y": 20}))
    observed = session.observations("ert")
    assert (observed.values.tolist(), observed.std.tolist()) == ([48, 250, 260], [4, 2, 3])
    assert observed.json["locations"] == [[10, 20], [None, None], [None, None]]


@pytest.mark.parametrize(("relation", "sign"), [("at_most", 1), ("at_least", -1)])
def test_an_inequality_brings_the_members_to_its_own_side(session, relation, sign):
    session.set_parameters("prior", "scalars", PRIOR)
    session.set_observations("limit", [5.5], 0.02, relations=relation)
    session.set_responses("prior", "limit", PRIOR[:1])
    session.analyse("prior", "limit", "posterior", "enkf", seed=0)
    before, after = (
        sign * (session.parameters(e, "scalars")[0] - 5.5) for e in ("prior", "posterior")
    )
    assert after.max() < 3 * 0.02 < before.max()
    assert after.min() < -0.5, "it is no equality"


def write_summary(case, days, rates, *, formatted, split, restart=""):
    def words(*texts):
        return np.array([text.ljust(8) for text in texts], dtype="S8")

    form = resfo.Format.FORMATTED if formatted else resfo.Format.UNFORMATTED
    specification = [
        ("RESTART ", words(*(restart[at : at + 8] for at in range(0, 72, 8)))),
        ("DIMENS  ", np.array([2, 1, 1, 1, 0, 1 if restart else 0], dtype=">i4")),
        ("KEYWORDS", words("TIME", "WOPR")),
        ("WGNAMES ", words(":+:+:+:+", "A1")),
        ("NUMS    ", np.zeros(2, dtype=">i4")),
        ("UNITS   ", words("DAYS", "SM3/DAY")),
        ("STARTDAT", np.array([1, 1, 2021], dtype=">i4")),
    ]
    resfo.write(f"{case}.{'F' * formatted}SMSPEC", specification, form)
    steps = [
        [
            ("SEQHDR  ", np.zeros(1, dtype=">i4")),
            ("MINISTEP", np.array([step], dtype=">i4")),
            ("PARAMS  ", np.array(values, dtype=">f4")),
        ]
        for step, values in enumerate(zip(days, rates, strict=True))
    ]
    if not split:
        resfo.write(f"{case}.{'F' * formatted}UNSMRY", [r for step in steps for r in step], form)
    for number, step in enumerate(steps if split else [], 1):
        resfo.write(f"{case}.{'A' if formatted else 'S'}{number:04}", step, form)


@pytest.mark.parametrize("formatted", [False, True])
@pytest.mark.parametrize("split", [False, True])
def test_a_summary_is_found_from_its_case_and_one_that_stops_early_has_crashed(
    session, runs, formatted, split
):
    form = {"formatted": formatted, "split": split}
    write_summary(runs / "real-0/CASE", [59, 90], [50, 45], **form)
    write_summary(runs / "real-1/CASE", [59], [51], **form)
    write_summary(runs / "THE_BASE_CASE", [59], [52], **form)
    write_summary(runs / "real-2/CASE", [90], [47], restart="../THE_BASE_CASE", **form)
    session.set_parameters("e", "scalars", PRIOR)
    write(runs / "real-0/CASE.DATA", "")
    for path in ("real-{member}/CASE", "real-{member}/CASE.DATA", "real-{member}"):
        session.set_responses("e", "rates", runs / path)
        assert session.ensemble("e").lacking("rates") == [1, 3, 4, 5, 6, 7]
        assert session.responses("e", "rates")[:, [0, 2]].tolist() == [[50, 52], [45, 47]]


def age(*files):
    for file in files:
        os.utime(file, (time.time() - 86400,) * 2)


def test_files_that_an_earlier_run_left_in_a_case_are_not_read(session, runs, caplog):
    whole = {"days": [59, 90], "rates": [50, 45]}
    write_summary(runs / "real-0/CASE", **whole, formatted=False, split=True)
    age(runs / "real-0/CASE.S0002")
    write_summary(runs / "real-1/CASE", **whole, formatted=False, split=False)
    age(runs / "real-1/CASE.UNSMRY")
    write_summary(runs / "real-2/CASE", **whole, formatted=False, split=False)
    age(runs / "real-2/CASE.SMSPEC", runs / "real-2/CASE.UNSMRY")
    write_summary(runs / "real-2/CASE", [59, 90], [52, 47], formatted=True, split=False)
    session.set_parameters("e", "scalars", PRIOR)
    session.set_responses("e", "rates", runs / "real-{member}/CASE")
    assert session.ensemble("e").lacking("rates") == [0, 1, 3, 4, 5, 6, 7]
    assert "real-1/CASE.UNSMRY is older than" in caplog.text
    assert session.responses("e", "rates", member=2).tolist() == [52, 47]


def test_what_erts_active_file_marks_as_inactive_is_missing(session, runs, caplog):
    for member, flags in enumerate(["1\n0\n", "1\n"]):
        write(runs / f"real-{member}/rft.txt", "250\n-1\n")
        write(runs / f"real-{member}/rft.txt_active", flags)
    session.set_parameters("e", "scalars", PRIOR)
    session.set_responses("e", "rates", runs / "real-{member}/rft.txt")
    np.testing.assert_array_equal(session.responses("e", "rates", member=0), [250, np.nan])
    assert 1 in session.ensemble("e").lacking("rates")
    assert "real-1/rft.txt has 2 numbers, but" in caplog.text


def test_an_rft_file_goes_after_its_grid_unless_it_is_older(runs):
    write(runs / "CASE.EGRID", "grid ")
    rft = write(runs / "CASE.RFT", "pressures")
    assert b"".join(encode_run(rft, ensemble=False)) == b"grid pressures"
    age(rft)
    with pytest.raises(OSError, match="RFT is older than"):
        encode_run(rft, ensemble=False)
