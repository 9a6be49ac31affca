"""`assimilo update` on the files that the modelling tools write, read back by those tools."""

import json
import subprocess

import numpy as np
import pandas as pd
import xtgeo
from conftest import BINARY

MEMBERS, SHAPE = 10, (3, 4, 2)


def test_every_kind_of_group_goes_through_two_rounds_in_its_own_form(tmp_path):
    rng = np.random.default_rng(0)
    grid = xtgeo.create_box_grid(SHAPE, origin=(5e5, 6e6, 1500), increment=(50, 50, 4), rotation=30)
    grid.to_file(tmp_path / "grid.EGRID", "egrid")
    levels = rng.normal(size=MEMBERS)
    pattern = np.arange(24.0).reshape(SHAPE)
    heights = np.ma.masked_equal(np.arange(6.0).reshape(2, 3), 4)
    for member, level in enumerate(levels):
        run = tmp_path / f"real-{member}/iter-0"
        run.mkdir(parents=True)
        field = xtgeo.GridProperty(grid, values=pattern + level)
        field.to_file(run / "phit.roff", "roff", name="PHIT")
        field.to_file(run / "k.bgrdecl", "bgrdecl", name="PERMX")
        xtgeo.RegularSurface(2, 3, 25, 25, values=heights + level).to_file(run / "top.gri")
        (run / "parameters.json").write_text(json.dumps({"FAULT": {"B": level, "A": level + 1}}))
    design = pd.DataFrame({"REAL": range(MEMBERS), "OWC": levels + 1700, "GOC": levels + 1600})
    design.to_excel(tmp_path / "design.xlsx", index=False)
    (tmp_path / "level.csv").write_text("key,value,std\nlevel,0.5,0.3\n")

    files = ["phit.roff", "k.bgrdecl", "top.gri", "parameters.json"]
    flags = [f"--parameters=real-{{member}}/iter-0/{file}" for file in files]
    flags += ["--parameters=design.xlsx", "--grid=grid.EGRID", "--observations=level.csv"]
    flags += ["--method=enkf", "--seed=1", "--iteration=1"]
    for done in (1, 2):
        (tmp_path / "responses.json").write_text(json.dumps([levels.tolist()]))
        flags += [f"--layout=real-{{member}}/iter-{done}", f"--layout=design=design-{done}.xlsx"]
        flags += ["--responses=responses.json", f"--output=update-{done}"]
        subprocess.run([BINARY, "update", *flags], cwd=tmp_path, check=True)
        flags = [f"--previous=update-{done}"]
        design = pd.read_excel(tmp_path / f"design-{done}.xlsx")
        levels = design["OWC"].to_numpy() - 1700

    # Every value is the member's level plus a constant, and a linear update keeps it so.
    assert list(design.columns) == ["REAL", "OWC", "GOC"]
    assert abs(levels.mean() - 0.5) < 0.3
    for member, level in enumerate(levels):
        run = tmp_path / f"real-{member}/iter-2"
        for file, name in [("phit.roff", "PHIT"), ("k.bgrdecl", "PERMX")]:
            field = xtgeo.gridproperty_from_file(run / file, name=name, grid=grid)
            np.testing.assert_allclose(field.values, pattern + level, atol=1e-4)
        top = xtgeo.surface_from_file(run / "top.gri").values
        np.testing.assert_allclose(top.filled(np.nan), heights.filled(np.nan) + level, atol=1e-4)
        faults = json.loads((run / "parameters.json").read_text())["FAULT"]
        assert list(faults) == ["B", "A"]
        np.testing.assert_allclose(list(faults.values()), [level, level + 1], atol=1e-9)
