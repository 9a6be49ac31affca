from history_match import CRASHING_MEMBER, match_waterflood


def test_misfit_falls_and_the_forecast_improves_despite_a_crash(client, tmp_path):
    prior, *_, posterior = match_waterflood(client, tmp_path, 11, 30, [2, 1], "enif")

    assert posterior.misfit < 0.25 * prior.misfit
    assert posterior.forecast_error < 0.6 * prior.forecast_error
    assert posterior.members == [member for member in range(30) if member != CRASHING_MEMBER]
    analyses = client.session("waterflood-11-30-enif").analyses()
    (first,) = (analysis for analysis in analyses if analysis.prior == "iter-0")
    assert [member["id"] for member in first.record["dropped_members"]] == [CRASHING_MEMBER]
