"""Whether an update can be trusted, as numbers, as text and for a notebook."""

from dataclasses import dataclass
from html import escape

from ._records import Json

_WORST_SERIES = 10


@dataclass(frozen=True, repr=False)
class Diagnostics:
    """An analysis's diagnostics. `json` is all that the service said."""

    json: Json

    @property
    def warnings(self) -> list[Json]:
        """What looks wrong: each has a `code`, a `message` and mostly a `mend`."""
        return list(self.json["warnings"])

    @property
    def misfits(self) -> dict[str, float | None]:
        """The median member's misfit by ensemble, from the prior on. The truth has about 1."""
        return {each["ensemble"]: each.get("median_misfit") for each in self.json["rounds"]}

    @property
    def verdict(self) -> str:
        """How the fit has changed, and whether to go on."""
        first, *later = map(_number, self.misfits.values())
        if self.json.get("posterior"):
            fit = f"The median member's misfit went from {first} to {later[-1]}; 1 is a match."
        else:
            fit = "The updated members have no responses yet, so their fit is not known."
        sentences = [fit]
        if iteration := self.json.get("iteration"):
            pays = "is likely" if iteration["another_round_pays"] else "is unlikely"
            sentences.append(f"Another round {pays} to pay.")
        if (covers := (self.json.get("hindcast") or {}).get("covers")) is not None:
            sentences.append(f"P10 to P90 covers {covers:.0%} of the data that were held out.")
        return " ".join(sentences)

    def __repr__(self) -> str:
        return "\n".join([self.verdict, *map(advice, self.warnings)])

    def _repr_html_(self) -> str:
        series = sorted(self.json["keys"], key=lambda key: -(key["misfit_by_round"][-1] or 0))
        rows = [("median member", list(self.misfits.values()))]
        rows += [(key["key"], key["misfit_by_round"]) for key in series[:_WORST_SERIES]]
        head = "".join(f"<th>{escape(name)}</th>" for name in ["misfit", *self.misfits])
        body = "".join(
            f"<tr><th>{escape(name)}</th>{''.join(f'<td>{_number(m)}</td>' for m in misfits)}</tr>"
            for name, misfits in rows
        )
        items = "".join(f"<li>{escape(advice(warning))}</li>" for warning in self.warnings)
        table = f"<table><tr>{head}</tr>{body}</table>"
        return f"<p><b>{escape(self.verdict)}</b></p><ul>{items}</ul>{table}"


def advice(warning: Json) -> str:
    return f"{warning['code']}: {warning['message']} {warning.get('mend') or ''}".strip()


def _number(misfit: float | None) -> str:
    return "unknown" if misfit is None else f"{misfit:.0f}" if misfit >= 100 else f"{misfit:.3g}"
