"""Systems from matrix files, and back."""

import logging
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from h2flow._runtime import Array, InputError, Sparse
from h2flow._runtime._limits import MAX_SIGNALS, check_job
from h2flow.io._formats import Contents, read_matrices
from h2flow.io._sampled import TIME_STEPS, check_continuous
from h2flow.io._schema import Source
from h2flow.linalg import adjoint
from h2flow.system import System, Weight
from h2flow.system._given import check_signal_memory, too_many_signals

NAMES = ("A", "E", "G", "B", "C", "W", "Q", "Bd", "Cz", "D", "Dz", "Dd")
DIRECT = NAMES[-3:]
#: A weight and its factor. If a key gives either, neither is taken from ``file``.
_RIVALS = {"W": "Bd", "Bd": "W", "Q": "Cz", "Cz": "Q"}
Name: TypeAlias = str | os.PathLike[str]

_log = logging.getLogger(__name__)


def read_system(
    file: Name | None = None,
    *,
    A: Name | None = None,
    E: Name | None = None,
    G: Name | None = None,
    B: Name | None = None,
    C: Name | None = None,
    W: Name | None = None,
    Q: Name | None = None,
    Bd: Name | None = None,
    Cz: Name | None = None,
    D: Name | None = None,
    Dz: Name | None = None,
    Dd: Name | None = None,
    recognise: bool = True,
) -> System:
    """Read a system from MAT, Octave, Matrix Market, NumPy, SciPy, PETSc or CSV files.

    Each keyword names the file of one matrix, as ``"path"`` or ``"path:variable"``. It replaces
    the matrix of that name in ``file``. The matrices are those of ``System.from_matrices``.

    Args:
        file: A file that holds several matrices, under the names of the keywords.
        A: The state matrix. Required, here or in ``file``.
        E: The mass matrix. The default is the identity.
        G: The constraint ``G^H x = 0``, which adds ``G p`` to the equation, as a pressure does.
        B: The actuators, one a column.
        C: The sensors, one a row.
        W: The covariance of the disturbance d. The default is E.
        Q: The weight of the state in the cost. The default is E.
        Bd: A factor of ``W = Bd Bd^H``, in place of W.
        Cz: A factor of ``Q = Cz^H Cz``, in place of Q.
        D: The feedthrough in ``y = C x + D q``.
        Dz: The direct term in the cost's output ``z = Cz x + Dz q``. It needs Cz.
        Dd: The disturbances' direct term in ``y = C x + Dd d``. It needs Bd.
        recognise: Whether to look for the conventions of finite-element codes, as
            ``System.from_matrices`` does, and for a sample time beside A.

    Returns:
        The checked system.

    Raises:
        InputError: A file is missing or damaged, holds a sampled model, or the matrices do not fit
            together.
    """
    given = (file, A, E, G, B, C, W, Q, Bd, Cz, D, Dz, Dd)
    sources = {}
    for key, name in zip(("file", *NAMES), given, strict=True):
        if name is not None and not isinstance(name, str | os.PathLike):
            raise InputError(f"{key} must be a file's name. System.from_matrices takes arrays.")
        if name is not None:
            sources[key] = Source.parse(os.fspath(name), Path.cwd())
    return system_from_sources(sources, recognise=recognise)


def system_from_sources(
    keys: Mapping[str, Any], prefix: str = "", *, recognise: bool = True
) -> System:
    """``keys`` are those of ``read_system``. Messages put ``prefix`` before them."""
    sources = {key: value for key, value in keys.items() if isinstance(value, Source)}
    recognise = keys.get("recognise", recognise)
    if "A" not in sources and "file" not in sources:
        raise InputError(f"{prefix}A is required, or {prefix}file to find the matrices by name.")
    opened: dict[Path, Contents] = {}
    matrices: dict[str, Any] = {}
    origins: dict[str, Source] = {}
    for key in sorted(sources, key=lambda key: key == "file"):
        source = sources[key]
        try:
            if source.path not in opened:
                opened[source.path] = read_matrices(source.path, _wanted(sources, source.path))
            contents = opened[source.path]
            found = _by_name(source, contents, sources) if key == "file" else {key: source}
            for name, origin in found.items():
                matrices[name], origins[name] = _pick(name, origin, contents), origin
        except InputError as error:
            raise InputError(f"{prefix}{key}: {error}") from error
    # MATLAB's [] stands for a matrix that is not there.
    matrices = {name: m for name, m in matrices.items() if name == "A" or 0 not in m.shape}
    matrices = _without_namesakes(matrices, sources)
    _check_sizes(matrices, origins, prefix)
    try:
        if recognise:
            check_continuous(opened[origins["A"].path], matrices["A"], matrices.get("E"))
        return System.from_matrices(**matrices, recognise=recognise)
    except InputError as error:
        name, _, cause = str(error).partition(" ")
        culprit = f"{name} (from {origins[name]})" if name in origins else name
        raise InputError(f"{prefix if name in NAMES else ''}{culprit} {cause}") from error


def _wanted(sources: Mapping[str, Source], path: Path) -> set[str]:
    here = {key: source for key, source in sources.items() if source.path == path}
    named = {source.variable or key for key, source in here.items()}
    named |= set(TIME_STEPS) if here.keys() & {"A", "file"} else set()
    return named | set(NAMES) if "file" in here else named


def _by_name(file: Source, contents: Contents, given: Mapping[str, Source]) -> dict[str, Source]:
    """The file's matrices that no key has replaced."""
    names = set(contents.names)
    if file.variable is not None:
        raise InputError(f"{file} names one variable, but this key takes a whole file.")
    if names == {""}:
        raise InputError(f"{file} holds one matrix without a name. Give it as A, E, B or C.")
    if "A" not in names and "A" not in given:
        raise InputError(f"{file} has no variable A. {_holds(contents)}")
    used = {source.variable for source in given.values() if source.path == file.path}
    if "M" in names - used and "E" not in names and "E" not in given:
        raise InputError(
            f'{file} has M but no E. If M is the mass matrix, add E = "{file.path.name}:M"; '
            "if it is not, name each matrix by a key of its own."
        )
    free = [name for name in NAMES if name not in given and _RIVALS.get(name) not in given]
    # A variable that a key has taken for another matrix is no direct term.
    names -= used & set(DIRECT)
    names -= {name for name in DIRECT if name in names and contents.matrices[name] is None}
    return {name: Source(file.path, name) for name in free if name in names}


def _without_namesakes(matrices: dict[str, Any], given: Mapping[str, Source]) -> dict[str, Any]:
    """Leave out a D, Dz or Dd that was found by name, but is an operator on the state.

    Flow codes give these names to a divergence or a derivative. Such a matrix has a row or a
    column for each unknown, and none for each of the actuators or sensors.
    """
    n, kept = max(matrices["A"].shape, default=1), dict(matrices)
    for name, ends in (("D", "BC"), ("Dz", "B"), ("Dd", "C")):
        shape = matrices[name].shape if name in matrices and name not in given else ()
        signals = [min(matrices[end].shape, default=1) if end in matrices else 0 for end in ends]
        if n in shape and not set(signals) <= set(shape):
            size = " x ".join(map(str, shape))
            _log.warning("%s in %s is ignored: a direct term is not %s.", name, given["file"], size)
            del kept[name]
    return kept


def _holds(contents: Contents) -> str:
    names = sorted(name if name.isprintable() else repr(name) for name in contents.names)
    return f"It holds: {', '.join(names[:30]) or 'nothing'}{', ...' if names[30:] else '.'}"


def _pick(key: str, source: Source, contents: Contents) -> Array | Sparse:
    name = source.variable or (contents.names[0] if len(contents.names) == 1 else key)
    if name not in contents.names:
        if list(contents.names) == [""]:
            raise InputError(f"{source.path} holds one matrix without a name: drop ':{name}'.")
        how = "" if source.variable else f' Choose one, as in "{source.path.name}:NAME".'
        raise InputError(f"{source.path} has no variable {name}. {_holds(contents)}{how}")
    matrix = contents.matrices[name]
    if matrix is None:
        raise InputError(f"{source} is not a matrix of numbers.")
    return matrix


def _check_sizes(matrices: Mapping[str, Any], origins: Mapping[str, Source], prefix: str) -> None:
    """Refuse a system that is too large, before its sparse B and C are made dense."""
    A = matrices["A"]
    n = max(A.shape, default=1)
    multipliers = min(matrices["G"].shape, default=1) if "G" in matrices else 0
    try:
        check_job(n + multipliers, A.size)
    except InputError as error:
        raise InputError(f"{prefix}A (from {origins['A']}): {error}") from error
    for name, axis in (("B", 1), ("C", 0)):
        shape = matrices[name].shape if name in matrices else ()
        if len(shape) == 2 and shape[1 - axis] == n:
            culprit = f"{prefix}{name} (from {origins[name]})"
            if shape[axis] > MAX_SIGNALS:
                raise InputError(f"{culprit} {too_many_signals(name, shape[axis])}")
            check_signal_memory(culprit, n, shape[axis])


def write_system(path: Path, system: System) -> None:
    """MAT v5 with A, E, B and C, each weight that is not E, and the direct terms there are."""
    from scipy.io import savemat
    from scipy.io.matlab import MatWriteError

    variables = {"A": system.A, "E": system.E, "B": system.B, "C": system.C}
    if not _is_default(system.W, system.E):
        W = system.W
        variables |= {"W": W.matrix} if W.factor is None else {"Bd": W.factor}
    if system.Q.factor is not None or system.Q._exact_root is not None:
        variables["Cz"] = adjoint(system.Q.root)
    elif not _is_default(system.Q, system.E):
        variables["Q"] = system.Q.matrix
    variables |= {name: m for name in DIRECT if (m := getattr(system, name)) is not None}
    for name, matrix in variables.items():
        if sparse.issparse(matrix):
            variables[name] = sparse.csc_array(matrix, copy=True)
            variables[name].sum_duplicates()  # MATLAB needs sorted rows.
    try:
        savemat(path, variables, appendmat=False)
    except (MatWriteError, OverflowError) as error:
        raise InputError("This system is too large for a MAT v5 file.") from error


def _is_default(weight: Weight, E: Sparse) -> bool:
    if weight._absence is not None:
        return True
    if weight.matrix is None:
        return False
    excess = abs(weight.matrix - E) - 8 * np.finfo(float).eps * (abs(E) + abs(adjoint(E)))
    return bool(excess.max() <= 0)
