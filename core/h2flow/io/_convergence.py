"""What ``h2flow converge`` found, in the words of the terminal and the page."""

import math
from collections.abc import Iterator, Mapping
from typing import Any, Literal

from attrs import frozen

from h2flow._runtime import percent
from h2flow.io._summary import PROBLEMS, Export
from h2flow.loops import sensitivity_peak
from h2flow.models import OWN_KEYS

CHECKS = {"mesh": "finer mesh", "domain": "larger domain"}
SETTLED = 0.05  # A figure whose error is below this share of it counts as converged.
ERROR_HEADER = ("figure", "this run", "mesh error", "domain error")

_MATRICES = (
    "These figures are those of the given matrices. How far they depend on a mesh is not known."
)


def with_error(value: complex, error: float) -> tuple[str, str]:
    """Both, rounded at the error's first digit. The value keeps two digits of its modulus."""
    error = float(f"{error:.1g}")
    places = -_exponent(error) if error else -math.inf
    places = max(places, (1 if error else 5) - _exponent(abs(value) or error or 1))
    text = _fixed(value.real, int(places))
    if value.imag:
        text += f" {'-' if value.imag < 0 else '+'}{_fixed(abs(value.imag), int(places))}j"
    return text, _fixed(error, -_exponent(error)) if error else "0"


def _exponent(value: float) -> int:
    return math.floor(math.log10(abs(value)))


def _fixed(value: float, places: int) -> str:
    value = round(value, places) + 0.0
    if value and not 1e-4 <= abs(value) < 1e7:
        return f"{value:.{max(places + _exponent(value), 0)}e}"
    return f"{value:,.{max(places, 0)}f}"


@frozen
class CheckedFigure:
    """One figure of a run, and its estimated error by each check that has measured it.

    Attributes:
        name: What a table calls it, and ``words`` what a sentence does.
        value: None for the response, whose errors are shares of its peak.
        allowed: The largest error with which it counts as converged.
    """

    name: str
    words: str
    value: float | complex | None
    errors: Mapping[str, float]
    allowed: float

    @property
    def error(self) -> float:
        return sum(self.errors.values())

    def cells(self) -> list[str | None]:
        """Its row under ``ERROR_HEADER``."""
        error = sum(each for each in self.errors.values() if each < math.inf)
        own = None if self.value is None else with_error(self.value, error)[0]
        return [self.name, own, *(self.spelt(where) for where in CHECKS)]

    def spelt(self, where: str) -> str | None:
        if (error := self.errors.get(where)) is None:
            return None
        if error == math.inf:
            return "unstable"
        if self.value is None:
            return percent(float(f"{error:.2g}"))
        return _fixed(error, 1 - _exponent(error)) if error else "0"


def _checks(summary: Mapping[str, Any], export: Export | None = None) -> dict[str, Any]:
    for key in export.within if export else ():
        summary = summary[key]
    found = summary.get("convergence", {})
    return {where: found[where] for where in CHECKS if where in found}


def checked_figures(summary: Mapping[str, Any]) -> dict[str, CheckedFigure]:
    """By the open loop's keys in a check, by each problem's name, and by each export's record."""
    if not (checks := _checks(summary)):
        return {}
    value = complex(*summary["eigenvalues"][0])
    # Of a mode that decays, it matters only that it does.
    allowed = SETTLED * abs(value) if value.real > 0 else math.inf
    figures: dict[str, tuple[str, Any, float]] = {
        "eigenvalue": ("the eigenvalue", value, allowed),
        "growth_rate": ("the growth rate", value.real, abs(value.real)),
        "response": ("the response from the actuators to the sensors", None, SETTLED),
    }
    found = {}
    for key, (words, own, allowed) in figures.items():
        errors = {where: check[key] for where, check in checks.items() if key in check}
        found[key] = CheckedFigure(key.replace("_", " "), words, own, errors, allowed)
    for name in (name for name in PROBLEMS if summary.get(name, {}).get("cost") is not None):
        errors = {w: c["costs"][name] for w, c in checks.items() if name in c.get("costs", ())}
        cost = summary[name]["cost"]
        found[name] = CheckedFigure(f"J of {name.upper()}", "J", cost, errors, SETTLED * cost)
    for export in Export.all_in(summary):
        own = {w: c for w, c in _checks(summary, export).items() if "sensitivity" in c}
        errors = {
            w: c["sensitivity"] if c["loop_there"]["stable"] else math.inf for w, c in own.items()
        }
        if margins := export.view(summary).get("margins"):
            peak = sensitivity_peak(margins)
            name = "peak of S" + f", {export.name}" * bool(export.name)
            words = f"the sensitivity peak of {_called(export)}"
            found[export.record] = CheckedFigure(name, words, peak, errors, SETTLED * peak)
    return {key: figure for key, figure in found.items() if figure.errors}


def known(summary: Mapping[str, Any], key: str) -> tuple[str, str] | None:
    """The eigenvalue, or a problem's J, rounded with its whole error. None if none is known."""
    figure, sampling = checked_figures(summary).get(key), summary.get(key, {}).get("cost_error")
    if figure is not None and figure.value is not None:
        return with_error(figure.value, figure.error + (sampling or 0))
    return with_error(summary[key]["cost"], sampling) if sampling else None


def _called(export: Export) -> str:
    return "the exported controller" if export.name is None else f'the export "{export.name}"'


@frozen
class Accuracy:
    """Whole sentences on how far a folder's figures can be trusted.

    Attributes:
        advice: What to do, if they have not converged.
        notes: What was left out of the checks, and why.
    """

    verdict: str
    tone: Literal["good", "warning", "bad"] = "warning"
    advice: str = ""
    notes: str = ""


def accuracy(summary: Mapping[str, Any]) -> Accuracy:
    if summary["case"]["model"]["kind"] == "matrices":
        return Accuracy(_MATRICES)
    if not (checks := _checks(summary)):
        how = "this folder" if "eigenvalues" in summary else "the run of one case"
        return Accuracy(
            "How far these figures depend on the mesh and the domain has not been checked: give "
            f"{how} to h2flow converge."
        )
    found = checked_figures(summary)
    doubts = {
        where: {key: e for key, e in found.items() if e.errors.get(where, 0) > e.allowed}
        for where in checks
    }
    verdict = " ".join(_verdict(where, doubts[where], summary) for where in checks)
    advice = " ".join(_advice(where, set(own), summary) for where, own in doubts.items() if own)
    is_lost = any(figure.error == math.inf for figure in found.values())
    is_whole = "mesh" in checks and not any(_unchecked(summary, found))
    tone: Any = "bad" if is_lost else "good" if is_whole and not advice else "warning"
    return Accuracy(verdict, tone, advice, " ".join(dict.fromkeys(_notes(summary, found))))


def _verdict(where: str, doubts: Mapping[str, CheckedFigure], summary: Mapping[str, Any]) -> str:
    if not doubts:
        virtue = "fine" if where == "mesh" else "large"
        return f"The {where} is {virtue} enough for the figures checked."
    shares: dict[str, float] = {}
    for each in doubts.values():
        share = each.errors[where] / (1 if each.value is None else abs(each.value) or math.ulp(1))
        shares[each.words] = max(share, shares.get(each.words, 0))
    clauses = [
        f"{words} may be off by {percent(float(f'{share:.2g}'))}"
        for words, share in shares.items()
        if share < math.inf
    ]
    there, ends = f"{'on the' if where == 'mesh' else 'in the'} {CHECKS[where]}", []
    for export in (export for export in Export.all_in(summary) if export.record in doubts):
        loop = _checks(summary, export)[where]["loop_there"]
        bound = export.view(summary).get("robustness", {}).get("bounds", {}).get("max_sensitivity")
        if not loop["stable"]:
            clauses.append(f"{_called(export)} does not stabilise the flow {there}")
        elif bound and loop["sensitivity"] > bound:
            peak = f"peaks at {loop['sensitivity']:.3g}, above its bound of {bound:g}"
            ends.append(f" With {_called(export)}, the sensitivity {there} {peak}.")
    fault = "coarse" if where == "mesh" else "small"
    return f"The {where} is too {fault}: {'; '.join(clauses)}.{''.join(ends)}"


def _finer(case: Mapping[str, Any]) -> str:
    model = case["model"]
    if model.keys() & set(OWN_KEYS):
        return "a finer mesh, and your own weights for it"
    if "accuracy" in model:
        return f"--set model.accuracy={model['accuracy'] / 10:.2g}"
    types = {condition["type"] for condition in model.get("boundaries", {}).values()}
    adapts = model["kind"] in ("cylinder", "flow") and "periodic" not in types
    adapts &= "snapshots" not in case.get("disturbance", {})
    other = ", or on triangles with model.accuracy=1e-3, which needs fewer unknowns" * adapts
    return f"--set model.refine={model.get('refine', 0) + 1}{other}"


def _advice(where: str, doubts: set[str], summary: Mapping[str, Any]) -> str:
    model = summary["case"]["model"]
    if where == "mesh":
        return f"Run again with {_finer(summary['case'])}."
    sentences = []
    if doubts & set(PROBLEMS) and not (
        model.get("disturbance_region") and model.get("cost_region")
    ):
        sentences.append(
            "J grows with the domain unless model.disturbance_region and model.cost_region confine "
            "the disturbances and the cost: give both."
        )
        doubts = doubts - set(PROBLEMS)
    if doubts:
        moved = ", ".join(f"'{name}'" for name in summary["convergence"]["domain"]["moved"])
        how = ", with model.domain" * (model["kind"] == "cylinder")
        sentences.append(
            f"Move the boundaries {moved} further out{how}, or name those that belong to your rig "
            "with --keep."
        )
    return " ".join(sentences)


def _unchecked(summary: Mapping[str, Any], found: Mapping[str, CheckedFigure]) -> Iterator[str]:
    """What has come into the folder since it was checked."""
    for export in Export.all_in(summary):
        if export.record not in found and "margins" in export.view(summary):
            yield _called(export)
    is_designed = any(summary.get(name, {}).get("cost") is not None for name in PROBLEMS)
    if is_designed and any(not {"costs", "no_cost"} & set(c) for c in _checks(summary).values()):
        yield "the design"


def _notes(summary: Mapping[str, Any], found: Mapping[str, CheckedFigure]) -> Iterator[str]:
    for where in CHECKS:
        if where not in summary["convergence"]:
            reason = summary["convergence"].get(f"no_{where}", "Repeat h2flow converge to finish.")
            yield f"No {CHECKS[where]} was tried. {reason}"
        elif reason := summary["convergence"][where].get("no_cost"):
            yield reason
    for what in _unchecked(summary, found):
        yield f"{what[0].upper()}{what[1:]} has not been checked: repeat h2flow converge."


def described_checks(summary: Mapping[str, Any]) -> str:
    """The meshes that the run was compared with."""
    sentences = []
    for where, check in _checks(summary).items():
        text = f"The {CHECKS[where]} has {check['unknowns']:,} unknowns"
        if where == "domain":
            box = " x ".join(f"[{low:.3g}, {high:.3g}]" for low, high in check["bounds"])
            text += f" in {box}, with {', '.join(map(repr, check['moved']))} moved outwards"
        sentences.append(f"{text}.")
    return " ".join(sentences)
