"""Keeps a session of the service in step with a line of ERT's ensembles."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import assimilo
import numpy as np

from . import _data, _groups

_SET = "history"


@dataclass(frozen=True)
class Match:
    """A session is named after the id of its first posterior, so a study that is run again from
    the same prior gets a new one."""

    client: assimilo.Client
    storage: Any
    reports: Path

    def update(self, prior: Any, settings: dict[str, Any]) -> None:
        """Overwrites the parameters that ERT has just made from `prior`."""
        posterior = self._child_of(prior)
        posterior.refresh_ensemble_state()
        active = np.flatnonzero(posterior.get_realization_mask_with_parameters()).tolist()
        if not active:
            raise ValueError("ERT has not updated yet; hook ASSIMILO_UPDATE at POST_UPDATE")
        groups = _groups.of_experiment(prior, active)
        session = self._session_with(prior) or self._begin(prior, posterior, groups, active)
        before = session.ensemble(_name(prior))
        self._send_data(session, prior, [member for member in before.members if member in active])
        self._report(session, prior)

        own = settings.get("groups") or {}
        roles = {group.name: {"role": "explain"} for group in groups if not group.is_updated}
        by_group = {name: roles.get(name, {}) | own.get(name, {}) for name in [*roles, *own]}
        number = (before.json.get("iteration") or 0) + 1
        fields = settings | {"groups": by_group, "iteration": number}
        session.analyse(before.name, _SET, _name(posterior), progress=False, **fields)

        members = session.ensemble(_name(posterior)).members
        for group in groups:
            if group.is_updated:
                group.store(posterior, members, session.parameters(_name(posterior), group.name))
        if others := sorted(set(active) - set(members)):
            print(f"assimilo: realizations {others} were left out, and keep ERT's own update")
        self._report(session, posterior)

    def complete(self, ensemble: Any) -> None:
        """Gives the last ensemble its responses, which no update will."""
        if (session := self._session_with(ensemble)) is None:
            raise ValueError(f"ASSIMILO_UPDATE did not make {ensemble.name}, so it has no report")
        ran = ensemble.get_realization_list_with_responses()
        members = session.ensemble(_name(ensemble)).members
        self._send_data(session, ensemble, [member for member in members if member in ran])
        self._report(session, ensemble)

    def _child_of(self, prior: Any) -> Any:
        children = [each for each in self.storage.ensembles if each.parent == prior.id]
        return max(children, key=lambda each: each.started_at)

    def _session_with(self, ensemble: Any) -> assimilo.Session | None:
        """The one whose update made this ensemble, if any did."""
        sessions, ancestor = self.client.sessions(), ensemble
        while ancestor.parent is not None:
            if str(ancestor.id) in sessions:
                session = self.client.session(str(ancestor.id))
                return session if _name(ensemble) in session.ensembles() else None
            ancestor = self.storage.get_ensemble(ancestor.parent)
        return None

    def _begin(
        self, prior: Any, posterior: Any, groups: list[_groups.Group], members: list[int]
    ) -> assimilo.Session:
        if prior.parent is not None:
            print(
                f"assimilo: {prior.name} was updated without assimilo, and is taken as the prior; "
                "the data then count more than once"
            )
        shapes = {group.name: group.geometry for group in groups}
        session = self.client.create_session(str(posterior.id), shapes)
        for group in groups:
            for member, values in zip(members, group.load(prior, members), strict=True):
                session.set_parameters(_name(prior), group.name, values, member=member)
        return session

    def _send_data(self, session: assimilo.Session, ensemble: Any, members: list[int]) -> None:
        data = _data.of_ensemble(ensemble, members)
        is_mapped = _groups.are_on_the_map(ensemble.experiment)
        locations = data.locations if is_mapped and np.isfinite(data.locations).any() else None
        session.set_observations(_SET, data.values, data.std, keys=data.keys, locations=locations)
        for member, responses in zip(members, data.responses.T, strict=True):
            session.set_responses(_name(ensemble), _SET, responses, member=member)

    def _report(self, session: assimilo.Session, ensemble: Any) -> None:
        """Writes the report of the update that made an ensemble, with all that is known by now."""
        for analysis in session.analyses():
            if analysis.posterior == _name(ensemble):
                file = self.reports / f"{ensemble.name.replace('/', '_')}.html"
                session.save_report(analysis, file)
                print(f"assimilo: {file}: {session.diagnostics(analysis)!r}")


def _name(ensemble: Any) -> str:
    """ERT's own names need not be unique."""
    return f"iter-{ensemble.iteration}-{ensemble.id.hex[:8]}"
