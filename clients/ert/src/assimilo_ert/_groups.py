"""ERT's parameters as groups, on the scale on which ERT stores and updates them."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import assimilo
import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class Scalars:
    """ERT stores the standard normal variable behind each one's distribution."""

    name: str
    geometry: list[str]
    is_updated: bool

    def load(self, ensemble: Any, members: list[int]) -> Iterable[NDArray[Any]]:
        table = ensemble.load_scalar_keys(self.geometry, np.array(members)).sort("realization")
        return list(np.asarray(table.select(self.geometry).to_numpy(), dtype=np.float64))

    def store(self, ensemble: Any, members: list[int], values: NDArray[Any]) -> None:
        # ERT keeps all members in one table, and would blank those that a save leaves out.
        table = ensemble.load_scalar_keys(self.geometry).sort("realization")
        everyone = table["realization"].to_numpy()
        merged = np.array(table.select(self.geometry).to_numpy(), dtype=np.float64).T
        merged[:, np.searchsorted(everyone, members)] = values
        for name, row in zip(self.geometry, merged, strict=True):
            ensemble.save_parameters_numpy(row[None], name, everyone)


@dataclass(frozen=True)
class Gridded:
    """A field or a surface. ERT has the last axis fastest, and assimilo the first."""

    name: str
    geometry: assimilo.Grid | Path
    is_updated: bool
    shape: tuple[int, ...]
    is_flipped: bool = False

    def load(self, ensemble: Any, members: list[int]) -> Iterable[NDArray[Any]]:
        for member in members:
            cells = ensemble.load_parameters_numpy(self.name, np.array([member]))
            yield self._flip(cells.reshape(self.shape)).ravel(order="F")

    def store(self, ensemble: Any, members: list[int], values: NDArray[Any]) -> None:
        for member, column in zip(members, values.T, strict=True):
            cells = self._flip(column.reshape(self.shape, order="F")).reshape(-1, 1)
            ensemble.save_parameters_numpy(cells, self.name, np.array([member]))

    def _flip(self, cells: NDArray[Any]) -> NDArray[Any]:
        return cells[:, ::-1] if self.is_flipped else cells


Group = Scalars | Gridded


def of_experiment(ensemble: Any, members: list[int]) -> list[Group]:
    """Those that ERT does not update are among them, since they explain some of the responses."""
    groups: list[Group] = []
    scalars: dict[bool, list[str]] = {True: [], False: []}
    for name, config in ensemble.experiment.parameter_configuration.items():
        is_updated = config.update_strategy is not None
        if config.type == "field":
            shape = (config.nx, config.ny, config.nz)
            groups.append(Gridded(name, _egrid(config) or assimilo.Grid(shape), is_updated, shape))
        elif config.type == "surface":
            shape_2d, is_flipped = (config.ncol, config.nrow), config.yflip < 0
            groups.append(Gridded(name, _lattice(config), is_updated, shape_2d, is_flipped))
        elif config.type == "gen_kw":
            scalars[is_updated].append(name)
        elif is_updated:
            raise ValueError(f"parameter {name} is a {config.type}, which cannot be updated")
    if fixed := scalars[False]:
        # A design matrix may hold text.
        table = ensemble.load_scalar_keys(fixed, np.array(members))
        scalars[False] = [name for name in fixed if table[name].dtype.is_numeric()]
    for name, is_updated in [("scalars", True), ("fixed scalars", False)]:
        if scalars[is_updated]:
            groups.append(Scalars(name, scalars[is_updated], is_updated))
    return groups


def are_on_the_map(experiment: Any) -> bool:
    """If a field is not, the observations' locations would point at the wrong cells."""
    configs = experiment.parameter_configuration.values()
    return all(_egrid(config) for config in configs if config.type == "field")


def _egrid(field: Any) -> Path | None:
    file = Path(field.grid_file)
    return file if file.suffix.upper() == ".EGRID" else None


def _lattice(surface: Any) -> assimilo.Grid:
    """A surface whose second axis runs backwards starts from its last row."""
    origin = complex(surface.xori, surface.yori)
    if surface.yflip < 0:
        origin -= 1j * surface.yinc * (surface.nrow - 1) * np.exp(1j * np.radians(surface.rotation))
    return assimilo.Grid(
        (surface.ncol, surface.nrow),
        (surface.xinc, surface.yinc),
        origin=(origin.real, origin.imag),
        rotation=surface.rotation,
    )
