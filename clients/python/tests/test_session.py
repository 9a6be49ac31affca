import io
import threading

import assimilo
import numpy as np
import pandas as pd
import pytest
import requests
import scipy.sparse as sp

RNG = np.random.default_rng(0)
PRIOR, NOISE = RNG.standard_normal((6, 20)), RNG.standard_normal((3, 20))
OPERATOR = sp.diags_array([1.0, -0.5], offsets=[0, 2], shape=(3, 6))
VALUES = np.array([0.5, -0.2, 1.0])
COVARIANCE = np.array([[1.0, 0.3, 0.0], [0.3, 2.0, 0.0], [0.0, 0.0, 0.5]])


@pytest.fixture
def session(client):
    session = client.create_session("study", {"field": (3, 2)})
    session.set_observations("data", VALUES, 1.0, keys=["a@1", "a@2", "b@1"])
    session.set_parameters("prior", "field", PRIOR)
    return session


def textbook_update(covariance):
    h, sample = OPERATOR.toarray(), np.cov(PRIOR)
    gain = sample @ h.T @ np.linalg.inv(h @ sample @ h.T + covariance)
    return PRIOR + gain @ (VALUES[:, None] + NOISE - h @ PRIOR)


def update(session, name="posterior"):
    session.set_perturbations("prior", "data", NOISE)
    session.analyse("prior", "data", name, "enkf", screening=False)
    return session.parameters(name, "field")


def test_an_update_equals_the_textbook_formula(session):
    session.set_operator("data", "field", OPERATOR)
    session.set_covariance("data", COVARIANCE)
    np.testing.assert_allclose(update(session), textbook_update(COVARIANCE), atol=1e-10)


@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "dia"])
@pytest.mark.parametrize("compressed", [False, True])
def test_scipy_files_go_in_and_come_out(service, session, tmp_path, layout, compressed):
    sp.save_npz(tmp_path / "h.npz", OPERATOR.asformat(layout), compressed=compressed)
    session.set_operator("data", "field", tmp_path / "h.npz")
    url = f"{service.url}/v1/sessions/study/observations/data/operator/field"
    reply = requests.get(url, headers={"Accept": "application/x-npz"}, proxies={"http": ""})
    assert (sp.load_npz(io.BytesIO(reply.content)) != OPERATOR).nnz == 0


@pytest.mark.parametrize("dtype", ["<f4", ">f4", "<f8", ">f8"])
@pytest.mark.parametrize("order", ["C", "F"])
def test_arrays_keep_their_values_and_precision(session, tmp_path, dtype, order):
    array = PRIOR.astype(dtype, order=order)
    np.save(tmp_path / "field.npy", array)
    for name, data in [("array", array), ("file", tmp_path / "field.npy")]:
        session.set_parameters(name, "field", data)
        back = session.parameters(name, "field")
        assert back.itemsize == array.itemsize
        np.testing.assert_array_equal(back, array)
    np.testing.assert_array_equal(session.parameters("file", "field", member=3), array[:, 3])


def test_masked_values_are_missing(session):
    session.set_responses("prior", "data", np.ma.masked_equal([1, -999, 3], -999), member=0)
    np.testing.assert_array_equal(session.responses("prior", "data", member=0), [1, np.nan, 3])


def test_pandas_tables_are_matched_by_key_and_date(client):
    session = client.create_session("tables", {"field": 6})
    dates = pd.to_datetime(["2020-01-31", "2020-02-29", "2020-01-31"])
    observed = pd.DataFrame({"key": ["a", "a", "b"], "date": dates, "value": VALUES, "std": 1.0})
    session.set_observations("data", observed)
    session.set_parameters("prior", "field", pd.DataFrame(PRIOR))
    responses = OPERATOR @ PRIOR
    runs = [observed[["key", "date"]].assign(member=j, value=responses[:, j]) for j in range(17)]
    session.set_responses("prior", "data", pd.concat(runs).sample(frac=1, random_state=0))
    summary = pd.DataFrame({"b": [responses[2, 17], 0], "a": responses[:2, 17]}, index=dates[:2])
    session.set_responses("prior", "data", summary, member=17)
    keys = ["a@2020-01-31", "a@2020-02-29", "b@2020-01-31"]
    session.set_responses("prior", "data", pd.Series(responses[:, 18], keys)[::-1], member=18)
    session.set_responses("prior", "data", pd.Series(responses[:, 19]), member=19)
    np.testing.assert_allclose(update(session), textbook_update(np.eye(3)), atol=1e-10)


def test_grdecl_goes_in_and_comes_out(client, tmp_path):
    (tmp_path / "in.grdecl").write_text("ACTNUM\n 0 3*1 /\nPORO\n 4*0.2 /\nPERMX\n 0 2*1.5D2 7 /\n")
    session = client.create_session("deck", {"permx": assimilo.Grid((2, 2), spacing=(8, 8))})
    session.set_active("permx", tmp_path / "in.grdecl")
    session.set_parameters("prior", "permx", tmp_path / "in.grdecl", member=4)
    session.save_parameters("prior", "permx", tmp_path / "out.grdecl", member=4)
    assert (tmp_path / "out.grdecl").read_text().split() == ["PERMX", "0.0", "2*150.0", "7.0", "/"]


def test_errors_carry_the_code_and_the_detail(session):
    with pytest.raises(assimilo.ServiceError, match="WOPR:P1@90 has std 0") as refusal:
        session.set_observations("bad", pd.Series([1.0], ["WOPR:P1@90"]), [0.0])
    assert (refusal.value.status, refusal.value.code) == (422, "invalid_value")

    session.set_parameters("flat", "field", np.ones((6, 20)))
    session.set_responses("flat", "data", NOISE)
    with pytest.raises(assimilo.AnalysisError, match="identical") as failure:
        session.analyse("flat", "data", "posterior", "enkf")
    assert failure.value.code == "no_spread"


def test_a_large_upload_that_is_refused_early_says_why(session):
    with pytest.raises(assimilo.ServiceError, match="500000 x 20"):
        session.set_parameters("wrong", "field", np.zeros((500_000, 20)))


def test_a_request_waits_for_a_service_that_is_restarting(service, session):
    service.kill()
    with pytest.raises(assimilo.UnreachableError, match=service.url):
        assimilo.Client(service.url, patience=0.1).sessions()
    restart = threading.Timer(0.3, service.start)
    restart.start()
    session.set_parameters("later", "field", PRIOR)
    restart.join()
    np.testing.assert_array_equal(session.parameters("later", "field"), PRIOR)


def test_lists_are_read_to_their_last_page(client):
    names = [f"s{number:03}" for number in range(130)]
    for name in names:
        client.create_session(name, {"x": 1})
    assert client.sessions() == names
