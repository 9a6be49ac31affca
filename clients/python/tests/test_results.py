"""Diagnostics, reports, contributions and archives."""

import json
import subprocess
import sys
from datetime import date

import assimilo
import numpy as np
import pytest
import requests
from assimilo._settings import AnalysisSettings, GroupSettings
from conftest import BINARY

PRIOR = np.random.default_rng(0).normal(size=(4, 30))
KEYS = ["WOPR:<A>@1", "WOPR:<A>@2", "WBHP:B@1"]


def study(client):
    session = client.create_session("study", {"x": 4})
    session.set_observations("data", [1.0, -1.0, 0.5], 0.1, keys=KEYS)
    return session


def updated(session):
    session.set_parameters("prior", "x", PRIOR)
    session.set_responses("prior", "data", PRIOR[:3])
    return session.analyse("prior", "data", "posterior", seed=0)


def test_a_result_shows_its_verdict_and_fit_even_after_the_service_has_stopped(
    tmp_path, monkeypatch
):
    monkeypatch.setenv("ASSIMILO_BINARY", BINARY)
    with assimilo.local(tmp_path / "data") as client:
        model = lambda member: member.parameters["x"][:3]  # noqa: E731
        result = assimilo.history_match(model, study(client), {"x": PRIOR}, updates=2)
        result.save_report(tmp_path / "report.html")
    misfits = result.diagnostics().misfits
    assert list(misfits) == result.ensembles
    assert misfits["iter-2"] < 5 < 50 < misfits["iter-0"]
    shown = result._repr_html_()
    assert f"to {misfits['iter-2']:.3g};" in shown
    assert "<th>WOPR:&lt;A&gt;</th>" in shown
    assert "WBHP:B" in (tmp_path / "report.html").read_text()


def test_diagnostics_gain_the_fit_with_the_posteriors_responses(client):
    analysis = updated(session := study(client))
    assert "no responses yet" in session.diagnostics(analysis).verdict
    session.set_responses("posterior", "data", 10 * PRIOR[:3])
    diagnostics = session.diagnostics(analysis)
    assert "misfit_rose" in [warning["code"] for warning in diagnostics.warnings]
    assert "misfit_rose: " in repr(diagnostics)


def test_contributions_sum_to_the_change_of_the_mean(client):
    analysis = updated(session := study(client))
    whole = session.contributions(analysis, "x")
    parts = [session.contributions(analysis, "x", key=key) for key in ("WOPR:<A>", "WBHP:B")]
    np.testing.assert_allclose(sum(parts), whole, atol=1e-5)
    change = (session.parameters("posterior", "x") - PRIOR).mean(axis=1)
    np.testing.assert_allclose(whole, change, atol=1e-4)
    by_row = session.contributions(analysis, "x", observations="data", row=2)
    np.testing.assert_array_equal(by_row, parts[1])


def test_an_exported_session_is_imported_whole(client, tmp_path):
    analysis = updated(session := study(client))
    session.export(file := tmp_path / "study.tar")
    copy = client.import_session("copy", file)
    np.testing.assert_array_equal(*(s.parameters("posterior", "x") for s in (session, copy)))
    assert [each.record for each in copy.analyses()] == [analysis.record]
    file.write_bytes(file.read_bytes()[:2000])
    with pytest.raises(assimilo.ServiceError, match=r"study\.tar: "):
        client.import_session("cut", file)


@pytest.mark.parametrize(
    ("given", "sent"),
    [
        ({"adapt": None, "hold_out": None}, {}),
        ({"adapt": False}, {"adapt": False}),
        ({"hold_out": {"after": date(2021, 3, 1)}}, {"hold_out": {"after": "2021-03-01"}}),
        ({"hold_out": {"keys": ("WBHP:B",)}}, {"hold_out": {"keys": ["WBHP:B"]}}),
        (
            {"groups": {"x": {"parameters": {"A": {"transform": "log", "bounds": None}}}}},
            {"groups": {"x": {"parameters": {"A": {"transform": "log"}}}}},
        ),
    ],
)
def test_only_the_settings_that_are_given_are_sent(client, monkeypatch, given, sent):
    session, bodies = study(client), []
    monkeypatch.setattr(session._transport, "call", lambda *request: bodies.append(request[2]))
    session.check("a", "data", "b", **given)
    always = {"prior": "a", "observations": ["data"], "posterior": "b", "method": {"name": "enif"}}
    assert json.loads(b"".join(bodies[0])) == always | sent


def test_every_setting_of_the_service_has_a_type(service):
    schemas = requests.get(f"{service.url}/openapi.json").json()["components"]["schemas"]
    assert schemas["Settings"]["properties"].keys() - AnalysisSettings.__annotations__.keys() == {
        "method"
    }
    assert schemas["GroupSettings"]["properties"].keys() <= GroupSettings.__annotations__.keys()


def test_neither_scipy_nor_pandas_is_imported():
    script = "import assimilo, sys; print({'scipy', 'pandas'} & sys.modules.keys())"
    assert subprocess.check_output([sys.executable, "-c", script]) == b"set()\n"


def test_data_that_are_held_out_are_scored_and_move_nothing(client):
    result = assimilo.history_match(
        lambda member: member.parameters["x"][:3],
        study(client),
        {"x": PRIOR},
        updates=1,
        hold_out={"after": 1},
    )
    assert result.analyses[0].record["observations_used"] == 2
    assert "of the data that were held out" in result.diagnostics().verdict
