"""Maps, from surfaces that another library wrote and from arrays."""

from pathlib import Path

import assimilo
import numpy as np
import xtgeo


def test_a_surface_is_a_map_and_is_read_on_its_own_lattice(
    client: assimilo.Client, tmp_path: Path
) -> None:
    observed = xtgeo.RegularSurface(9, 6, 25.0, 40.0, xori=1000, yori=2000, rotation=20, values=1)
    observed.to_file(tmp_path / "observed.gri")
    values = np.random.default_rng(0).normal(size=(20, 20))
    simulated = xtgeo.RegularSurface(20, 20, 30.0, 30.0, xori=800, yori=1900, values=values)
    simulated.to_file(tmp_path / "simulated.gri")

    session = client.create_session("s", {"x": (3, 3, 4)})
    session.set_observations(
        "map", tmp_path / "observed.gri", 0.5, map_range=100, map_layers=(2, 3)
    )
    assert session.observations("map").json["map"] == {"range": 100, "layers": [2, 3]}
    session.set_parameters("prior", "x", np.ones((36, 2)))
    session.set_responses("prior", "map", tmp_path / "simulated.gri", member=0)
    observed.resample(simulated)
    expected = observed.values.ravel(order="F")
    np.testing.assert_allclose(session.responses("prior", "map")[:, 0], expected, atol=1e-5)


def test_arrays_are_a_map_if_they_are_said_to_be(client: assimilo.Client) -> None:
    session = client.create_session("s", {"x": (3, 3)})
    session.set_observations("map", [1.0, 2.0], 0.5, locations=[[0, 0], [1, 0]], map=True)
    assert session.observations("map").json["map"] == {}
