"""The tables and figures of ``h2flow study``."""

from functools import partial

from h2flow.io import Result
from h2flow.report import _study_figures as draw
from h2flow.report._section import Block, Link, Plot, Section, Table
from h2flow.study import CREDIT, PROBLEMS, SIDES, caption, cells

_SYMBOLS = {"gamma^2": "γ^{2}", "omega_n": "ω_{n}"}
_MAPS = {"oe": "The estimation error ε_{OE}", "fic": "The receptivity ε_{FIC}"}


def section(result: Result) -> Section | None:
    study = result.summary.get("study")
    if study is None:
        return None
    blocks: list[Block] = [
        f"{CREDIT} The exact gains solve the full-rank problem, and J* is their cost."
    ]
    for problem in PROBLEMS:
        header, rows = cells(study, problem)
        blocks.append(Table(caption(study, problem), list(map(_symbols, header)), rows))
    blocks.append(Link("The tables, in Markdown", "study.md"))
    findings = result._stage("study")
    if findings is None:
        return Section("The paper's study", blocks)
    plot = partial(Plot, depends=("study",))
    tolerance = result.summary["case"]["design"]["tolerance"]
    blocks += [
        plot(
            "study-convergence",
            "The truncated cost at each pass, and its relative change, with the tolerance dotted.",
            partial(draw.convergence, findings, tolerance),
        ),
        plot(
            "study-reduction",
            "The open loop's singular values (circles), and those with the disturbances confined "
            "to a case's first basis (lines), over that case's modes and frequencies. The last "
            "panels show the largest relative difference among those modes, for the inputs of OE "
            "and the outputs of FIC.",
            partial(draw.reduction, findings),
        ),
    ]
    for problem in PROBLEMS:
        text = (
            f"{problem.upper()}: the first four singular values of the open and closed loops. "
            "The frequency axis is linear up to 1, and logarithmic beyond."
        )
        blocks.append(
            plot(f"study-spectra-{problem}", text, partial(draw.spectra, findings, problem))
        )
    for side in SIDES:
        text = (
            f"{_MAPS[side]}. Its square integrates to γ^{{2}} for each case, and to J* at full "
            "rank. The difference is the root of the difference of the last two squares."
        )
        maps = partial(draw.maps, result.system, findings, side)
        blocks.append(plot(f"study-epsilon-{side}", text, maps))
    text = (
        "The optimal cost against the sensor noise and the control penalty, with the share of "
        "Z_{2} in grey; and that share per unit of noise or penalty."
    )
    blocks.append(plot("study-noise", text, partial(draw.noise, study["sweep"])))
    return Section("The paper's study", blocks)


def _symbols(heading: str) -> str:
    for word, symbol in _SYMBOLS.items():
        heading = heading.replace(word, symbol)
    return heading
