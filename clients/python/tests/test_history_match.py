import threading

import assimilo
import numpy as np
import pytest

CELLS, MEMBERS, STEPS = 40, 30, 3
RNG = np.random.default_rng(0)
LAGS = np.abs(np.subtract.outer(np.arange(CELLS), np.arange(CELLS)))
FIELDS = np.linalg.cholesky(np.exp(-LAGS / 8)) @ RNG.standard_normal((CELLS, MEMBERS + 1))
TRUTH, PRIOR = FIELDS[:, 0], FIELDS[:, 1:]


def respond(field):
    return field[2::5] + 0.1 * field[2::5] ** 2


class Model:
    """Notes each run that ends, and calls `before` first."""

    def __init__(self, before=lambda member: None):
        self.before, self.runs = before, []

    def __call__(self, member):
        self.before(member)
        self.runs.append((member.step, member.id))
        return respond(member.parameters["field"])


def study(client, name="study"):
    session = client.create_session(name, {"field": (CELLS,)})
    session.set_observations("data", respond(TRUTH), 0.1)
    return session


def match(model, session, method="enkf", **options):
    return assimilo.history_match(model, session, {"field": PRIOR}, method=method, **options)


def at(step, member_id, action):
    return lambda member: action() if (member.step, member.id) == (step, member_id) else None


def raising(error):
    def action():
        raise error

    return action


EVERY_RUN = [(step, member) for step in range(STEPS + 1) for member in range(MEMBERS)]


def test_the_loop_equals_es_mda_done_by_hand(client):
    session = study(client)
    result = match(Model(), session, weights=[4, 2, 1], seed=5)
    session.set_parameters("own-0", "field", PRIOR)
    for step in range(STEPS):
        members = session.parameters(f"own-{step}", "field")
        session.set_responses(f"own-{step}", "data", respond(members))
        mda = {"weights": [4, 2, 1], "step": step + 1}
        session.analyse(f"own-{step}", "data", f"own-{step + 1}", "enkf", mda=mda, seed=5)

    np.testing.assert_array_equal(result.parameters("field"), session.parameters("own-3", "field"))
    assert [analysis.record["inflation"] for analysis in result.analyses] == [7, 3.5, 1.75]
    assert np.mean(((result.responses("data").T - respond(TRUTH)) / 0.1) ** 2) < 2


def test_with_no_weights_the_loop_equals_iterations_done_by_hand(client):
    session = study(client)
    result = assimilo.history_match(Model(), session, {"field": PRIOR})
    session.set_parameters("own-0", "field", PRIOR)
    for step in range(STEPS):
        members = session.parameters(f"own-{step}", "field")
        session.set_responses(f"own-{step}", "data", respond(members))
        session.analyse(f"own-{step}", "data", f"own-{step + 1}", iteration=step + 1, seed=0)

    assert result.ensembles == ["iter-0", "iter-1", "iter-2", "iter-3"]
    np.testing.assert_array_equal(result.parameters("field"), session.parameters("own-3", "field"))


def test_it_can_stop_when_a_round_no_longer_pays_and_go_on_later(client):
    session, model = study(client), Model()
    early = match(model, session, updates=12, stop_early=True)
    *before, last = (analysis.another_round_pays for analysis in early.analyses)
    assert all(before)
    assert last is False
    assert not np.isnan(early.responses("data")).any()

    rounds = len(early.analyses) + 1
    assert len(match(model, session, updates=rounds).analyses) == rounds
    assert len(model.runs) == (rounds + 1) * MEMBERS


def test_a_match_that_began_under_mda_goes_on_under_it(client):
    session = study(client)
    with pytest.raises(KeyboardInterrupt):
        match(Model(at(1, 3, raising(KeyboardInterrupt))), session, weights=[4, 2, 1])
    assert [a.record["inflation"] for a in match(Model(), session).analyses] == [7, 3.5, 1.75]
    with pytest.raises(ValueError, match="schedule has 3"):
        match(Model(), session, updates=5)


def test_a_method_that_cannot_iterate_follows_the_schedule(client):
    result = match(Model(), study(client), "transport_map")
    assert [analysis.record["inflation"] for analysis in result.analyses] == [7, 3.5, 1.75]


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        ({"min_member": 5}, "min_member"),
        ({"min_members": MEMBERS + 1}, "are needed"),
        ({"groups": {"feld": {"transform": "log"}}}, "feld"),
        ({"outlier_threshold": -1}, "outlier_threshold"),
        ({"weights": [1, 0]}, "weights"),
    ],
)
def test_settings_are_checked_before_anything_is_simulated(client, mistake, words):
    model = Model()
    with pytest.raises(assimilo.ServiceError, match=words):
        match(model, study(client), **mistake)
    assert model.runs == []


def test_forecasts_come_back_raw_and_conditioned(client):
    def model(member):
        if member.id == 4:
            raise RuntimeError("the solver diverged")
        field = member.parameters["field"]
        return {"data": respond(field), "total": [respond(field).sum()]}

    result = match(model, study(client), updates=1, forecasts="total")
    raw, conditioned = (result.forecasts("total", 0, conditioned=c)[0] for c in (False, True))
    assert np.isnan([raw[4], conditioned[4]]).all()
    np.testing.assert_allclose(np.delete(raw, 4), np.delete(respond(PRIOR).sum(axis=0), 4))
    # The forecast is the sum of eight data with errors of 0.1.
    errors = np.delete(conditioned, 4) - respond(TRUTH).sum()
    assert np.sqrt(np.mean(errors**2)) < 2 * 0.1 * np.sqrt(8) < np.nanstd(raw) / 3
    assert result.forecasts("total").shape == (1, MEMBERS - 1)


def test_members_run_at_once(client):
    together = threading.Barrier(3, timeout=20)
    result = match(Model(lambda _: together.wait()), study(client), weights=[1], workers=3)
    assert result.members() == list(range(MEMBERS))


def test_a_crashed_member_is_left_out_and_the_others_keep_their_ids(client):
    model = Model(at(1, 4, raising(RuntimeError("the solver diverged"))))
    result = match(model, study(client))
    assert result.members() == [member for member in range(MEMBERS) if member != 4]
    assert sorted(model.runs) == [run for run in EVERY_RUN if run[0] == 0 or run[1] != 4]
    last = result.session.parameters("iter-3", "field", member=5)
    np.testing.assert_array_equal(
        result.session.responses("iter-3", "data", member=5), respond(last)
    )


def test_a_model_that_always_fails_is_reported_and_can_be_mended(client):
    session = study(client)
    with pytest.raises(assimilo.SimulationError, match="permx"):
        match(lambda member: member.parameters["permx"], session)
    with pytest.raises(assimilo.ServiceError, match="has 8 values"):
        match(lambda member: [1, 2, 3], session)
    assert match(Model(), session).members() == list(range(MEMBERS))


def test_several_observation_sets_are_matched_together(client):
    session = study(client)
    session.set_observations("mean", [TRUTH.mean()], 0.05)

    def model(member):
        field = member.parameters["field"]
        return {"data": respond(field), "mean": field.mean()}

    assert match(model, session, weights=[1]).analyses[0].record["observations_used"] == 9


def test_going_on_with_another_prior_or_schedule_is_refused(client):
    session = study(client)
    match(Model(), session, weights=[1, 1])
    with pytest.raises(ValueError, match="other members"):
        assimilo.history_match(Model(), session, {"field": PRIOR + 1}, weights=[1, 1])
    with pytest.raises(assimilo.ServiceError) as refusal:
        match(Model(), session, weights=[2, 1])
    assert refusal.value.status == 409


@pytest.mark.parametrize("weights", [None, [4, 2, 1]])
@pytest.mark.parametrize("method", ["enkf", "enif"])
def test_restarts_in_the_middle_neither_repeat_nor_skip(
    service, client, method, weights, monkeypatch
):
    undisturbed = match(Model(), study(client, "undisturbed"), method, weights=weights)
    model = Model()

    def interrupted():
        with pytest.raises(KeyboardInterrupt):
            match(model, study(client), method, weights=weights, workers=1)

    # The workflow stops among the runs of step 1, and the service is killed.
    model.before = at(1, 11, raising(KeyboardInterrupt))
    interrupted()
    service.kill()

    # Both stop when the second update has been accepted, and has not run.
    service.start("--workers", "0")
    model.before = lambda member: None
    with monkeypatch.context() as patch:
        stop = raising(KeyboardInterrupt)
        patch.setattr(assimilo.Session, "wait", lambda _, a, **__: a if a.finished else stop())
        interrupted()
    assert sorted(a.status for a in client.session("study").analyses()) == ["queued", "succeeded"]
    service.kill()
    service.start()

    # The service alone is killed among the runs of step 2.
    model.before = at(2, 20, lambda: (service.kill(), service.start()))
    result = match(model, study(client), method, weights=weights, workers=1)

    assert model.runs == EVERY_RUN
    inflations = [analysis.record["inflation"] for analysis in client.session("study").analyses()]
    assert inflations == [analysis.record["inflation"] for analysis in undisturbed.analyses]
    np.testing.assert_array_equal(result.parameters("field"), undisturbed.parameters("field"))
