"""One study: its groups, observation sets, ensembles and analyses."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import requests
from numpy.typing import ArrayLike, NDArray
from tqdm.auto import tqdm

from ._bodies import NPY, Data, File, Table, decode_array, encode, encode_json, media_type
from ._errors import AnalysisError
from ._records import Analysis, Ensemble, Json
from ._transport import Transport, path

Method = str | Mapping[str, Any]


class Session:
    """A session, from `Client.create_session` or `Client.session`.

    Data may be an array, a SciPy sparse matrix, a pandas table or the path of a file. `options`
    say how to read a file or table: `keyword`, `decimal`, `dates` and `encoding`.
    """

    def __init__(self, transport: Transport, name: str) -> None:
        self._transport, self.name = transport, name

    def __repr__(self) -> str:
        return f"Session({self._transport.url + self._at()!r})"

    def _at(self, *parts: object) -> str:
        return path("v1", "sessions", self.name, *parts)

    def _array_at(self, ensemble: str, kind: str, name: str, member: int | None) -> str:
        return self._at("ensembles", ensemble, kind, name) + (
            "" if member is None else path("members", member)
        )

    def _upload(self, at: str, data: Data, options: Mapping[str, Any]) -> None:
        self._transport.call("POST", at, encode(data), options)

    def delete(self) -> None:
        """Deletes the session and everything in it."""
        self._transport.call("DELETE", self._at())

    def set_active(self, group: str, mask: Data, **options: Any) -> None:
        """Marks the cells that take part: booleans, or a GRDECL file with ACTNUM."""
        self._upload(self._at("groups", group, "active"), mask, options)

    def set_graph(self, group: str, graph: Data, **options: Any) -> None:
        """States which cells depend directly on each other: edges, or a sparse adjacency matrix."""
        self._upload(self._at("groups", group, "graph"), graph, options)

    def set_coordinates(self, group: str, points: Data, **options: Any) -> None:
        """Places each cell at a point."""
        self._upload(self._at("groups", group, "coordinates"), points, options)

    def set_regions(self, group: str, labels: Data, **options: Any) -> None:
        """Gives each cell a zone or facies number."""
        self._upload(self._at("groups", group, "regions"), labels, options)

    def set_precision(self, group: str, precision: Data, **options: Any) -> None:
        """Gives the known prior precision."""
        self._upload(self._at("groups", group, "precision"), precision, options)

    def set_observations(
        self,
        name: str,
        values: ArrayLike | Table | File,
        std: ArrayLike | None = None,
        *,
        keys: Sequence[str] | None = None,
        locations: ArrayLike | None = None,
        **options: Any,
    ) -> None:
        """Creates an observation set from its values, or from a table or file that says it all.

        More `options` here: `relative_error`, `min_error`, `correlation_range` and
        `correlation_model`.
        """
        at = self._at("observations", name)
        fields = {"std": std, "keys": keys, "locations": locations}
        is_file = isinstance(values, str | os.PathLike)
        if is_file or (isinstance(values, Table) and getattr(values, "ndim", 2) == 2):
            if any(field is not None for field in fields.values()):
                raise TypeError("a table gives std, keys and locations in its own columns")
            self._upload(at, values, options)
            return
        index = getattr(values, "index", None)
        if keys is None and getattr(index, "inferred_type", None) == "string":
            fields["keys"] = index
        fields |= {name: options.pop(name, None) for name in ("relative_error", "min_error")}
        self._transport.call("POST", at, encode_json({"values": values, **fields}), options)

    def set_covariance(self, observations: str, covariance: Data, **options: Any) -> None:
        """Gives the errors' covariance, dense or sparse."""
        self._upload(self._at("observations", observations, "covariance"), covariance, options)

    def set_operator(self, observations: str, group: str, operator: Data, **options: Any) -> None:
        """Gives the known linear operator from a group to the observations."""
        self._upload(self._at("observations", observations, "operator", group), operator, options)

    def observation_sets(self) -> list[str]:
        """The names of the observation sets."""
        return [item["name"] for item in self._transport.items(self._at("observations"))]

    def set_parameters(
        self, ensemble: str, group: str, data: Data, *, member: int | None = None, **options: Any
    ) -> None:
        """Sends a group's members, or one of them. The first upload creates the ensemble."""
        self._upload(self._array_at(ensemble, "parameters", group, member), data, options)

    def set_responses(
        self,
        ensemble: str,
        observations: str,
        data: Data,
        *,
        member: int | None = None,
        **options: Any,
    ) -> None:
        """Sends what the members predict: in the set's order, or as a table matched by key."""
        self._upload(self._array_at(ensemble, "responses", observations, member), data, options)

    def set_perturbations(
        self, ensemble: str, observations: str, data: Data, **options: Any
    ) -> None:
        """Sends draws of the observation error, to be used in place of the service's own."""
        self._upload(self._array_at(ensemble, "perturbations", observations, None), data, options)

    def parameters(self, ensemble: str, group: str, *, member: int | None = None) -> NDArray[Any]:
        """A group's members, or one of them as a vector."""
        at = self._array_at(ensemble, "parameters", group, member)
        return self._transport.fetch(at, NPY, decode_array)

    def responses(
        self, ensemble: str, observations: str, *, member: int | None = None
    ) -> NDArray[Any]:
        """The responses in the set's order, with NaN for what was not sent."""
        at = self._array_at(ensemble, "responses", observations, member)
        return self._transport.fetch(at, NPY, decode_array)

    def save_parameters(
        self, ensemble: str, group: str, file: File, *, member: int | None = None
    ) -> None:
        """Writes members to a file in the format of its extension. GRDECL holds one member."""
        draft = Path(f"{file}.part")

        def save(reply: requests.Response) -> None:
            with draft.open("wb") as out:
                out.writelines(reply.iter_content(1 << 20))

        at = self._array_at(ensemble, "parameters", group, member)
        try:
            self._transport.fetch(at, media_type(file), save)
            draft.replace(file)
        finally:
            draft.unlink(missing_ok=True)

    def ensemble(self, name: str) -> Ensemble:
        """An ensemble's members, and what has been sent for them."""
        json = self._transport.call("GET", self._at("ensembles", name))
        return Ensemble(name, json["members"], json)

    def ensembles(self) -> list[str]:
        """The names of the ensembles."""
        return [item["name"] for item in self._transport.items(self._at("ensembles"))]

    def delete_ensemble(self, name: str) -> None:
        """Deletes an ensemble and its arrays."""
        self._transport.call("DELETE", self._at("ensembles", name))

    def submit(
        self,
        prior: str,
        observations: str | Sequence[str],
        posterior: str,
        method: Method = "enif",
        **settings: Any,
    ) -> Analysis:
        """Queues an analysis. `settings` are the request's other fields, such as `mda`, `seed`."""
        body: Json = {
            "prior": prior,
            "observations": [observations] if isinstance(observations, str) else list(observations),
            "posterior": posterior,
            "method": {"name": method} if isinstance(method, str) else dict(method),
        }
        at = self._at("analyses")
        return Analysis._of(self._transport.call("POST", at, encode_json(body | settings)))

    def wait(self, analysis: Analysis, *, progress: bool | None = None) -> Analysis:
        """Waits for success, or raises `AnalysisError`. By default a terminal shows a bar."""
        at = self._at("analyses", analysis.id)
        hidden = None if progress is None else not progress
        with tqdm(total=100, disable=hidden, leave=False, bar_format="{l_bar}{bar}|") as bar:
            while not analysis.finished:
                json = self._transport.call("GET", at, query={"wait": 30 if bar.disable else 1})
                analysis, state = Analysis._of(json), json.get("progress") or {}
                bar.n = round(100 * state.get("fraction", 0))
                bar.set_description(f"{analysis.posterior}: {state.get('phase', analysis.status)}")
        if analysis.status != "succeeded":
            raise AnalysisError(analysis)
        return analysis

    def analyse(
        self,
        prior: str,
        observations: str | Sequence[str],
        posterior: str,
        method: Method = "enif",
        *,
        progress: bool | None = None,
        **settings: Any,
    ) -> Analysis:
        """`submit`, then `wait`."""
        analysis = self.submit(prior, observations, posterior, method, **settings)
        return self.wait(analysis, progress=progress)

    def cancel(self, analysis: Analysis) -> None:
        """Stops an analysis that is queued or running."""
        self._transport.call("POST", self._at("analyses", analysis.id, "cancel"))

    def analyses(self) -> list[Analysis]:
        """Every analysis of the session."""
        # The list leaves the records out.
        paths = [self._at("analyses", a["id"]) for a in self._transport.items(self._at("analyses"))]
        return [Analysis._of(self._transport.call("GET", at)) for at in paths]
