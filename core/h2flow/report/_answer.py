"""The first section and the last: the answer in plain words, and what it takes to repeat the run.

The answer says whether the loop is stable, what it costs, and how far that is from the optimum.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import tomli_w

from h2flow._runtime import Array, percent
from h2flow.design import Design, DesignOptions
from h2flow.io import (
    NO_OPEN_COST,
    Result,
    accuracy,
    checked_figures,
    in_decibels,
    is_amplifier,
    known,
    tolerance,
    unsure,
    with_error,
)
from h2flow.report import _saved
from h2flow.report._page import (
    LISTED,
    REAL_WITHIN,
    Blocks,
    Listing,
    Table,
    Verdict,
    as_text,
    spelt,
    titled,
)
from h2flow.report._stability import growth_statements
from h2flow.stability import onset_statement

OPTIMAL = 1e-6  # A gap below this share of the optimal cost counts as none.
SUBOPTIMAL = 0.01  # One above this share gets a warning, as it does by default in an export.
MARGINAL = 1e-7  # A growth rate below this share of the eigenvalue's modulus may be rounding error.

Problems = Mapping[str, Mapping[str, Any]]

_NAMES = {
    "oe": "Estimation (OE)",
    "fic": "Full-information control (FIC)",
    "ioc": "Feedback from the sensors (IOC)",
}
_STABLE = {
    "oe": "The estimator is stable",
    "fic": "The closed loop, with the whole state known, is stable",
    "ioc": "The closed loop is stable",
}
_COSTS = {
    "ioc": "feedback from the sensors leaves a mean energy of state and effort of J_{IOC} = ",
    "fic": "a controller that knows the whole state leaves J_{FIC} = ",
    "oe": "the error of the estimated state has a mean energy of J_{OE} = ",
}
_LEVELS = {
    "oe": "the sensor noise \N{GREEK SMALL LETTER ALPHA} = ",
    "fic": "the control penalty β = ",
}
_DIRECT = {
    "D": "D, from the actuators to the sensors",
    "Dz": "D_{z}, from the actuators to the cost",
    "Dd": "D_{d}, from the disturbances to the sensors",
}
_REFINED = (
    "The low-rank iteration alone ended {} above the optimum's cost. Full-rank Newton steps then "
    "refined its gains, and this page shows the refined ones."
)
_UNREFINED = "These are the gains of the low-rank iteration: design.refine = true closes their gap."
_PARTS = {
    ("oe", "z1"): "OE: error from disturbances (Z_{1})",
    ("oe", "z2"): "OE: error from sensor noise (Z_{2})",
    ("fic", "z1"): "FIC: state (Z_{1})",
    ("fic", "z2"): "FIC: effort (Z_{2})",
    ("ioc", "disturbance_state"): "IOC: state, from disturbances",
    ("ioc", "disturbance_effort"): "IOC: effort, from disturbances",
    ("ioc", "noise_state"): "IOC: state, from sensor noise",
    ("ioc", "noise_effort"): "IOC: effort, from sensor noise",
}


@titled("Summary")
def section(result: Result) -> Blocks:
    problems = {name: result.summary[name] for name in _NAMES if name in result.summary}
    open_loop, trust = _open_loop(result), _trust(result)
    if (design := result.design) is not None:
        yield from (_verdict(design, result.summary), *trust)
        yield f"{open_loop.text} {_decay(problems)}" if open_loop else _decay(problems)
        yield f"{_costs(result)} {_levels(design.options)}"
        yield _benefit(result, design.options.problem)
        if (excess := _excess(problems[design.options.problem], "low_rank_gap")) is not None:
            yield _REFINED.format(percent(excess)) if design.options.refine else _UNREFINED
        yield from (*_stability(result), *_tables(problems, result.summary))
    elif problems:
        text = "The design did not converge, and there are no gains. Only the open loop is shown."
        yield from (Verdict(text, "bad"), open_loop and open_loop.text, *trust)
        yield from _stability(result)
    else:
        yield from (open_loop, *trust, *_stability(result))
        yield _peak(*_saved.resolvent(result)) if "resolvent" in result.summary else None
        yield "There is no design here yet: the command h2flow run makes one."
    if doubt := unsure(result.summary):
        yield Verdict(doubt, "warning")
    if terms := [t for name, t in _DIRECT.items() if getattr(result.system, name) is not None]:
        some = "a direct term" if len(terms) == 1 else "direct terms"
        yield f"The plant has {some}, which a design takes into account: {'; '.join(terms)}."


def _stability(result: Result) -> Blocks:
    """The onset, and each loop's largest growth."""
    yield None if (found := result.onset) is None else onset_statement(found)
    yield " ".join(growth_statements(result))


def _trust(result: Result) -> tuple[Verdict | str, str]:
    """Imported matrices are what they are, so for them this is only a remark."""
    found = accuracy(result.summary)
    text = as_text(" ".join(filter(None, [found.verdict, found.advice])))
    return text if result.system.model is None else Verdict(text, found.tone), as_text(found.notes)


def _excess(problem: Mapping[str, Any], key: str = "gap") -> float | None:
    """A gap as a share of the optimum's cost, if that is known."""
    if problem.get("cost") is None or problem.get(key) is None:
        return None
    optimum = problem["cost"] - problem["gap"]
    return problem[key] / optimum if optimum > 0 else None if problem[key] else 0.0


def _verdict(design: Design, summary: Mapping[str, Any]) -> Verdict:
    name = design.options.problem
    on_mesh = " on this mesh" * (design.system.model is not None)
    if (excess := _excess(summary[name])) is None:
        distance = f"its cost is {spelt(summary[name]['gap'], 2)} above the optimum's"
    elif excess < OPTIMAL:
        distance = f"its cost is optimal{on_mesh}, to one part in a million or better"
    else:
        distance = f"its cost is {percent(excess)} above the optimum's"
    text = f"{_STABLE[name]}, and {distance}."
    if design.converged:
        is_doubtful = bool(excess and excess > SUBOPTIMAL)
        if (limits := tolerance(summary)) is not None:
            text = " ".join(filter(None, [text, limits.margins, limits.advice, limits.size]))
            is_doubtful |= limits.is_thin or not limits.is_measured
        return Verdict(text, "warning" if is_doubtful else "good")
    late = [key.upper() for key, side in design.parts.items() if not side.converged]
    return Verdict(
        f"The design did not converge: the iteration for {' and '.join(late)} stopped at its "
        f"limit. This page shows the gains so far. {text} Raise design.max_iterations to go on.",
        "bad",
    )


def _open_loop(result: Result) -> Verdict | None:
    spectrum = _saved.spectrum(result)
    if spectrum is None or not spectrum.values.size:
        return None
    first, count = complex(spectrum.values[0]), spectrum.unstable
    frequency = abs(first.imag) if result.system.is_real else first.imag
    found = checked_figures(result.summary)

    def rounded(value: float, key: str = "growth_rate") -> str:
        return _pair(with_error(value, found[key].error)) if key in found else spelt(value)

    at = f"at the frequency ω = {rounded(frequency, 'eigenvalue')}"
    if abs(frequency) <= REAL_WITHIN * abs(first):
        at = "without oscillating"
    if not count:
        mode = f"its slowest mode decays at the rate {rounded(-first.real)}, {at}"
        return Verdict(f"Without control the system is stable: {mode}.", "good")
    if first.real <= MARGINAL * abs(first):
        mode = f"a mode neither grows nor decays, {at}"
        return Verdict(f"Without control the system is marginally stable: {mode}.", "warning")
    values = "1 eigenvalue" if count == 1 else f"{count} eigenvalues"
    return Verdict(
        f"Without control the system is unstable, with {values} outside the stable half-plane. "
        f"Its leading mode grows at the rate {rounded(first.real)}, {at}.",
        "warning",
    )


def _peak(omega: Array, gains: Array) -> str:
    leading, frequency = gains[:, 0], omega[gains[:, 0].argmax()]
    if np.isnan(leading).any():
        return f"The gain is infinite at ω = {spelt(frequency)}, where a mode is undamped."
    return (
        f"The largest gain in energy that was found, from forcing to response, is "
        f"{spelt(leading.max())}, at ω = {spelt(frequency)}."
    )


def _decay(problems: Problems) -> str:
    decays = f"decays at the rate {spelt(-max(each['abscissa'] for each in problems.values()))}."
    if set(problems) == {"oe"}:
        return f"An estimator alone does not change that. Its slowest error {decays}"
    return f"With control, the slowest mode {decays}"


def _pair(rounded: tuple[str, str]) -> str:
    return " ± ".join(rounded).replace("-", "\N{MINUS SIGN}")


def _cost(summary: Mapping[str, Any], name: str) -> str:
    rounded = known(summary, name)
    return _pair(rounded) if rounded else spelt(summary[name].get("cost"), 6)


def _stated_cost(result: Result, name: str) -> str:
    """A J whose dependence on the mesh is unknown gets three digits, and no error."""
    if result.system.model is None or name in checked_figures(result.summary):
        return _cost(result.summary, name)
    return spelt(float(f"{result.summary[name]['cost']:.3g}"), 3)


def _costs(result: Result) -> str:
    names = (name for name in _COSTS if result.summary.get(name, {}).get("cost") is not None)
    clauses = [_COSTS[name] + _stated_cost(result, name) for name in names]
    if not clauses:
        return "The run ended before it had evaluated the costs."
    return f"Under random disturbances, {'; '.join(clauses)}."


def _benefit(result: Result, name: str) -> str | None:
    if not is_amplifier(summary := result.summary):
        return NO_OPEN_COST if "open_loop" in summary else None
    text = f"Without control, the same disturbances give J = {_stated_cost(result, 'open_loop')}."
    if (reduction := summary[name].get("reduction")) is None:
        return text
    what = "The estimate's error" if name == "oe" else "With control, J"
    share = percent(10 ** (-reduction / 10))
    return f"{text} {what} is {share} of that: a reduction of {in_decibels(reduction)} dB."


def _levels(options: DesignOptions) -> str:
    clauses = []
    for name, levels in options.levels.items():
        if options.problem in (name, "ioc"):
            values = [spelt(level) for level in np.ravel(levels)]
            text = ", ".join(values[:LISTED] + ["…"] * (len(values) > LISTED))
            clauses.append(_LEVELS[name] + (f"({text})" if len(values) > 1 else text))
    is_list = any(clause.endswith(")") for clause in clauses)
    return f"The design is for {' and '.join(clauses)}{', signal by signal' * is_list}."


def _tables(problems: Problems, summary: Mapping[str, Any]) -> Blocks:
    low = "low_rank_gap"
    rows = [
        {
            "Problem": _NAMES[name],
            "Decay rate": -problem["abscissa"],
            "Cost J": _cost(summary, name) if "cost" in problem else None,
            "Reduction (dB)": in_decibels(problem["reduction"]) if "reduction" in problem else None,
            "γ^{2}(k, ω_{n})": problem.get("gamma2"),
            "Gap J − J*": spelt(problem["gap"], 3),
            "Gap, low rank": spelt(problem[low], 3) if low in problem else None,
        }
        for name, problem in problems.items()
    ]
    notes = ["J* is the least cost that any gain achieves with these sensors and actuators."]
    if any(problem.get("cost_error") for problem in problems.values()):
        notes.append("J is estimated from random probes, with one standard error.")
    if problems.keys() & checked_figures(summary).keys():
        notes.append("Its error includes those that the mesh and the domain are known to cause.")
    if any("reduction" in problem for problem in problems.values()):
        notes.append("The reduction is 10 log_{10} of J without control over J.")
    if any("gamma2" in problem for problem in problems.values()):
        notes.append("γ^{2} counts only the k leading resolvent modes, up to the frequency ω_{n}.")
    yield Table.of(" ".join(["What the gains achieve.", *notes]), rows)
    parts = []
    for (name, key), label in _PARTS.items():
        problem = problems.get(name, {})
        if (part := problem.get("cost_parts", {}).get(key)) is not None:
            share = percent(part / problem["cost"]) if problem["cost"] else None
            parts.append((label, part, share))
    yield Table("Where each cost comes from.", ["Part", "Cost", "Share"], parts) if parts else None


@titled("Case and timings")
def record_section(result: Result) -> Blocks:
    summary = result.summary
    yield Listing("The case, with every default filled in.", tomli_w.dumps(summary["case"]))
    if timings := [
        (name.replace("_", " "), spelt(round(float(seconds), 2), 3))
        for name, seconds in summary.get("timings", {}).items()
        if name != "report"
    ]:
        yield Table("Wall time of each stage, when it was computed.", ["Stage", "Seconds"], timings)
    versions = ", ".join(f"{name} {number}" for name, number in summary["versions"].items())
    yield f"Versions: {versions}."
