"""What figures and fields.vtu read from a folder of results, beside the design."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import cg

from h2flow._runtime import Array, ConvergenceError
from h2flow.analysis import Resolvent, Spectrum
from h2flow.design import LoopDesign
from h2flow.evaluation import Evaluation, LoopEvaluation
from h2flow.io import Result
from h2flow.system import System


def spectrum(result: Result) -> Spectrum | None:
    if "eigenvalues" not in result.summary:
        return None
    return result.stage("eigenvalues")


def resolvent(result: Result) -> Resolvent | None:
    """The modes of ``h2flow resolvent``."""
    if "resolvent" not in result.summary:
        return None
    return result.stage("resolvent")


def evaluation(result: Result) -> Evaluation:
    """The folder's evaluation, or an empty one if it has none."""
    return result.evaluation or Evaluation()


def loops(result: Result) -> dict[str, LoopEvaluation]:
    return evaluation(result).loops


def sides(result: Result) -> dict[str, LoopDesign]:
    return {} if result.design is None else result.design.parts


def channels(system: System, side: str) -> list[str]:
    """A name for each row of C (side "oe") or column of B, such as ``sensor 2, v``."""
    word = "sensor" if side == "oe" else "actuator"
    if system.model is None:
        count = system.C.shape[0] if side == "oe" else system.B.shape[1]
        return [f"{word} {number}" for number in range(1, count + 1)]
    return [
        f"{word} {number}, {component}" if component else f"{word} {number}"
        for number, device in enumerate(getattr(system.model, f"{word}s"), 1)
        for component in device.components or [""]
    ]


def gain_fields(system: System, gain: Array) -> Array:
    """The states f with ``E f = gain``, for a model's mass matrix E. They hold no pressure.

    A gain's own entries grow with the cells around them, so they would show the mesh.
    """
    diagonal = system.E.diagonal().real
    jacobi = sparse.diags_array(np.divide(1, diagonal, where=diagonal > 0, out=0 * diagonal))
    fields = np.zeros_like(gain)
    for index, column in enumerate(gain.T):
        fields[:, index], failed = cg(system.E, column * (diagonal > 0), rtol=1e-10, M=jacobi)
        if failed:
            raise ConvergenceError("The mass matrix could not be inverted to draw the gains.")
    return fields
