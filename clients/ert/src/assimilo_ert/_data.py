"""ERT's observations and responses, under the keys that assimilo knows."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class Data:
    """A row for each observation, in an order that is the same for every ensemble."""

    keys: list[str]
    values: NDArray[np.float64]
    std: NDArray[np.float64]
    locations: NDArray[np.float64]
    responses: NDArray[np.float64]


def of_ensemble(ensemble: Any, members: list[int]) -> Data:
    experiment = ensemble.experiment
    table = ensemble.get_observations_and_responses(experiment.observation_keys, np.array(members))
    table = table.sort("response_key", "index", "observation_key", "observations", "std")
    kinds, keys, seen = experiment.response_key_to_response_type, [], Counter[tuple[str, str]]()
    for response, index in table.select("response_key", "index").iter_rows():
        name, time = _name_and_time(kinds.get(response), response, index)
        seen[name, time] += 1
        # ERT lets several observations be of one response, and keys must differ.
        count = seen[name, time]
        keys.append(name + (f" ({count})" if count > 1 else "") + time)

    def numbers(*columns: str) -> NDArray[np.float64]:
        return np.asarray(table.select(columns).to_numpy(), dtype=np.float64)

    values, std = numbers("observations", "std").T
    return Data(keys, values, std, numbers("east", "north"), numbers(*map(str, members)))


def _name_and_time(kind: str | None, response: str, index: str) -> tuple[str, str]:
    """What shares a name is one series to the update, and one plot in the report."""
    if kind == "summary":
        return response, "@" + index.split(".")[0].replace(" ", "T").removesuffix("T00:00:00")
    if kind == "gen_data":
        step, row = index.split(", ")
        return f"{response}[{row}]", f"@{step}"
    return f"{response}:{index}".replace("@", " "), ""
