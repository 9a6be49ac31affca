"""One study: its groups, observation sets, ensembles and analyses."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from tqdm.auto import tqdm

from ._bodies import (
    CSV,
    NPY,
    TAR,
    Body,
    Data,
    Table,
    bundle,
    decode_array,
    decode_keys,
    encode,
    encode_json,
    encode_run,
    is_surface,
    media_type,
)
from ._diagnostics import Diagnostics
from ._errors import AnalysisError, ServiceError, is_crash
from ._files import File, expand, fill, is_file, is_pattern, references
from ._records import Analysis, Ensemble, Json, Observations
from ._saving import save_all
from ._settings import AnalysisSettings, Method, Unpack
from ._transport import Transport, log, path
from ._wells import Cells, Wells, well_table


class Session:
    """A session, from `Client.create_session` or `Client.session`.

    Data may be an array, a SciPy sparse matrix, a pandas table or the path of a file. `options`
    say how to read a file or table, such as `keyword`, `dates` or `members`. Where the data are
    of all members, `{member}` in a path stands for each one's id; a member with no file, or whose
    run left one that is empty or cut short, is then logged and passed over.
    """

    def __init__(self, transport: Transport, name: str) -> None:
        self._transport, self.name = transport, name

    def __repr__(self) -> str:
        return f"Session({self._transport.url + self._at()!r})"

    def _at(self, *parts: object) -> str:
        return path("v1", "sessions", self.name, *parts)

    def _array_at(self, ensemble: str, kind: str, name: str, member: int | None = None) -> str:
        return self._at("ensembles", ensemble, kind, name) + (
            "" if member is None else path("members", member)
        )

    def _upload(self, at: str, data: Data, options: Mapping[str, Any]) -> None:
        self._post(at, encode(data), data, options)

    def _post(self, at: str, body: Body, source: object, options: Mapping[str, Any]) -> None:
        place = f"{source}: " if is_file(source) else ""
        query = {name: _listed(value) for name, value in options.items()}
        try:
            reply = self._transport.call("POST", at, body, query)
        except ServiceError as refusal:
            raise ServiceError(refusal.status, refusal.code, place + refusal.detail) from None
        if skipped := reply.get("skipped"):
            log.warning("%s%s: text is neither updated nor written", place, ", ".join(skipped))

    def _send_members(
        self, at: str, data: Data, member: int | None, options: Mapping[str, Any], *, run: bool
    ) -> None:
        """`run` is whether a simulator wrote the data, so that they may be a summary."""
        if member is None and is_pattern(data):
            files, crashes = expand(data), []
            for each, file in files.items():
                try:
                    self._send_members(at, file, each, options, run=run)
                except (OSError, ServiceError) as error:
                    if not is_crash(error):
                        raise
                    log.warning("member %d is left out: %s", each, error)
                    crashes.append(error)
            if len(crashes) == len(files):
                raise crashes[0]
            return
        body = (encode_run if run else encode)(data, ensemble=member is None)
        self._post(at if member is None else at + path("members", member), body, data, options)

    def delete(self) -> None:
        """Deletes the session and everything in it."""
        self._transport.call("DELETE", self._at())

    def export(self, file: File) -> None:
        """Writes the whole session to one tar file, which `Client.import_session` reads."""
        save_all(self._transport, TAR, {self._at("archive"): Path(file)})

    def set_grid(self, group: str, file: File, **options: Any) -> None:
        """Gives a group the shape, mask and place of an EGRID or IRAP file, or creates it so."""
        self._upload(self._at("groups", group, "grid"), file, options)

    def set_names(self, group: str, names: Sequence[str]) -> None:
        """Names a group's parameters. Without this, the first upload that has names does."""
        self._transport.call("POST", self._at("groups", group, "names"), encode_json(list(names)))

    def names(self, group: str) -> list[str] | None:
        """The names of a group's rows, if they have any."""
        if "names" not in self._transport.call("GET", self._at("groups", group))["parts"]:
            return None
        at = self._at("groups", group, "names")
        return self._transport.fetch(at, "application/json", lambda reply: list(reply.json()))

    def set_active(self, group: str, mask: Data, **options: Any) -> None:
        """Marks the cells that take part: booleans, or a file with ACTNUM."""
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
        relations: str | Sequence[str] | None = None,
        wells: Wells | None = None,
        grid: str | None = None,
        **options: Any,
    ) -> None:
        """Creates an observation set from its values, or from a table or file that says it all.

        `relations` are "equal", "at_most" or "at_least", for all values or for each.

        `wells` gives the observations their locations. It is a deck, a summary, a dict of each
        well's (i, j) from 1, or a table of `well` with `x` and `y` or with `i` and `j`. If the
        groups have different grids, `grid` names the group whose cells are meant.

        More `options` here: `relative_error`, `min_error`, `correlation_range` and
        `correlation_model`.

        A map, such as a seismic attribute's, is an IRAP surface with one number for `std`, or any
        set with locations and `map=True`. It takes `map_range`, the distance beyond which its
        errors are independent, and `map_layers`, the first and last layer that it reads.
        """
        if is_file(values) and is_surface(values) and np.isscalar(std):
            options["std"], std = std, None
        fields = {"std": std, "keys": keys, "locations": locations, "relations": relations}
        if is_file(values) or (isinstance(values, Table) and getattr(values, "ndim", 2) == 2):
            if any(field is not None for field in fields.values()):
                raise TypeError("a table gives std, keys, locations and relations in its columns")
            body = encode(values)
        else:
            index = getattr(values, "index", None)
            if keys is None and getattr(index, "inferred_type", None) == "string":
                fields["keys"] = index
            fields |= {name: options.pop(name, None) for name in ("relative_error", "min_error")}
            body = encode_json({"values": values, **fields})
        # One request, so that sending it again changes nothing.
        named = references(Path(values)) if is_file(values) else {}
        others = {name: encode(file) for name, file in named.items()}
        if wells is not None:
            ending, table = well_table(wells, Cells(self._transport, self._at("groups"), grid))
            options["wells"] = f"the-wells{ending}"
            others[options["wells"]] = table
        if others:
            ending = ".csv" if body.media_type == CSV else ".json"
            first = Path(values).name if is_file(values) else f"observations{ending}"
            body = bundle({first: body} | others)
        self._post(self._at("observations", name), body, values, options)

    def set_covariance(self, observations: str, covariance: Data, **options: Any) -> None:
        """Gives the errors' covariance, dense or sparse."""
        self._upload(self._at("observations", observations, "covariance"), covariance, options)

    def set_operator(self, observations: str, group: str, operator: Data, **options: Any) -> None:
        """Gives the known linear operator from a group to the observations."""
        self._upload(self._at("observations", observations, "operator", group), operator, options)

    def observations(self, name: str) -> Observations:
        """What an observation set holds."""
        json = self._transport.call("GET", self._at("observations", name))
        return Observations(np.array(json["values"]), np.array(json["std"]), json.get("keys"), json)

    def observation_sets(self) -> list[str]:
        """The names of the observation sets."""
        return [item["name"] for item in self._transport.items(self._at("observations"))]

    def set_parameters(
        self, ensemble: str, group: str, data: Data, *, member: int | None = None, **options: Any
    ) -> None:
        """Sends a group's members, or one of them. The first upload creates the ensemble."""
        at = self._array_at(ensemble, "parameters", group)
        self._send_members(at, data, member, options, run=False)

    def set_responses(
        self,
        ensemble: str,
        observations: str,
        data: Data,
        *,
        member: int | None = None,
        **options: Any,
    ) -> None:
        """Sends what the members predict: in the set's order, or as a table or a summary."""
        at = self._array_at(ensemble, "responses", observations)
        self._send_members(at, data, member, options, run=True)

    def set_forecasts(
        self, ensemble: str, name: str, data: Data, *, member: int | None = None, **options: Any
    ) -> None:
        """Sends what the members predict and nobody has measured, in any form of responses.

        The options `keys` and `after` choose among the vectors and times of a table or a summary.
        """
        at = self._array_at(ensemble, "forecasts", name)
        self._send_members(at, data, member, options, run=True)

    def set_perturbations(
        self, ensemble: str, observations: str, data: Data, **options: Any
    ) -> None:
        """Sends draws of the observation error, to be used in place of the service's own."""
        at = self._array_at(ensemble, "perturbations", observations)
        self._send_members(at, data, None, options, run=False)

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

    def forecasts(
        self, ensemble: str, name: str, *, given: str | Sequence[str] = (), seed: int = 0
    ) -> NDArray[Any]:
        """A row for each quantity, and NaN for a member that has none.

        They come as they were sent, or conditioned on the observation sets `given`.
        """
        query = {"given": given, "seed": seed} if given else None
        at = self._array_at(ensemble, "forecasts", name)
        return self._transport.fetch(at, NPY, decode_array, query)

    def forecast_keys(self, ensemble: str, name: str) -> list[str] | None:
        """The keys of a forecast's rows, such as `FOPT@2030-01-01`, if they have any."""
        return self._transport.fetch(self._array_at(ensemble, "forecasts", name), CSV, decode_keys)

    def save_parameters(
        self, ensemble: str, group: str, file: File, *, member: int | None = None
    ) -> None:
        """Writes members to a file, or to one each if the path has `{member}`: all, or none.

        The extension gives the format; with an unknown one, it is the one that was last sent. In a
        format that was sent, the files are like those: the same keyword, names and layout.
        """
        targets: dict[int | None, Path] = {member: Path(file)}
        if is_pattern(file):
            members = self.ensemble(ensemble).members if member is None else [member]
            targets = {each: fill(file, each) for each in members}
        sources = {self._array_at(ensemble, "parameters", group, m): t for m, t in targets.items()}
        save_all(self._transport, media_type(file), sources, {"form": "original"})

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
        **settings: Unpack[AnalysisSettings],
    ) -> Analysis:
        """Queues an analysis. `settings` are the request's other fields, such as `iteration`."""
        body = _request(prior, observations, posterior, method, settings)
        return Analysis._of(self._transport.call("POST", self._at("analyses"), body))

    def check(
        self,
        prior: str,
        observations: str | Sequence[str],
        posterior: str,
        method: Method = "enif",
        **settings: Unpack[AnalysisSettings],
    ) -> None:
        """Raises what `submit` would, but needs no responses and starts nothing."""
        body = _request(prior, observations, posterior, method, settings)
        self._transport.call("POST", self._at("checks"), body)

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
        **settings: Unpack[AnalysisSettings],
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

    def diagnostics(self, analysis: Analysis) -> Diagnostics:
        """Whether an update can be trusted. The fit after it needs the posterior's responses."""
        at = self._at("analyses", analysis.id, "diagnostics")
        return Diagnostics(self._transport.call("GET", at))

    def save_report(self, analysis: Analysis, file: File) -> None:
        """Writes an analysis's report: one HTML page that needs no other file."""
        at = self._at("analyses", analysis.id, "report")
        save_all(self._transport, "text/html", {at: Path(file)})

    def contributions(
        self,
        analysis: Analysis,
        group: str,
        *,
        key: str | None = None,
        observations: str | None = None,
        row: int | None = None,
    ) -> NDArray[Any]:
        """The change of a group's mean in each active cell that is due to some of the data.

        `key` is a series or one observation, `observations` a set, and `row` a row of it. With
        none of them, it is the whole change.
        """
        at = self._at("analyses", analysis.id, "contributions", group)
        query = {"key": key, "set": observations, "row": row}
        return self._transport.fetch(at, NPY, decode_array, query).ravel()


def _request(
    prior: str,
    observations: str | Sequence[str],
    posterior: str,
    method: Method,
    settings: AnalysisSettings,
) -> Body:
    body: Json = {
        "prior": prior,
        "observations": [observations] if isinstance(observations, str) else list(observations),
        "posterior": posterior,
        "method": {"name": method} if isinstance(method, str) else dict(method),
    }
    return encode_json(body | dict(settings))


def _listed(option: Any) -> Any:
    return ",".join(map(str, option)) if isinstance(option, list | tuple) else option
