"""Systems from matrix files, and back."""

import os
import re
import warnings
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import scipy.linalg
from scipy import sparse

from h2flow._runtime import (
    MAX_SIGNALS,
    Array,
    InputError,
    Sparse,
    check_job,
    is_number,
    renamed,
    restating,
    suggestion,
    top_key,
    under_key,
    warn,
)
from h2flow.io._formats import Contents, read_matrices
from h2flow.io._schema import Source, plain_word
from h2flow.linalg import adjoint, dense
from h2flow.system import MAX_DENSE, Given, Operator, System, Weight, too_many_signals

NAMES = ("A", "E", "G", "B", "C", "W", "Q", "Bd", "Cz", "D", "Dz", "Dd")
DIRECT = NAMES[-3:]
#: A weight and its factor. If a key gives either, neither is taken from ``file``.
_RIVALS = {"W": "Bd", "Bd": "W", "Q": "Cz", "Cz": "Q"}
_SETTINGS = ("recognise", "A_sign", "dirichlet", "dt")
#: The words that say that there is no such matrix, whatever the files hold.
_ABSENT = {"E": "identity", "G": "none"}
#: Names under which codes store the divergence or the gradient.
_CONSTRAINT = re.compile(r"[jdg]t?(mat)?|(div|grad).*|b_?p|a_?(12|21|[uv]p|p[uv])", re.IGNORECASE)
Name: TypeAlias = str | os.PathLike[str]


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
    A_sign: int | None = None,
    dirichlet: Any = None,
    dt: float | None = None,
) -> System:
    """Read a system from MAT, Octave, Matrix Market, NumPy, SciPy, PETSc or CSV files.

    Each keyword names the file of one matrix, as ``"path"`` or ``"path:variable"``. It replaces
    the matrix of that name in ``file``. The matrices are those of ``System.from_matrices``.
    Append ``:negated``, ``:transposed`` or ``:adjoint`` to change one, and ``:symmetric``,
    ``:hermitian`` or ``:triangular`` to say what a stored triangle stands for.

    Args:
        file: A file that holds several matrices, under the names of the keywords.
        A: The state matrix. Required, here or in ``file``.
        E: The mass matrix. The default is the identity, unless a file holds what may be a mass
            matrix under another name. ``"identity"`` says that there is none.
        G: The constraint ``G^H x = 0``, which adds ``G p`` to the equation, as a pressure does.
            ``"none"`` says that there is none, if a file holds what may be one.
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
            ``System.from_matrices`` does, and for a time step beside A.
        A_sign: 1 or -1, as in ``System.from_matrices``.
        dirichlet: Which rows are boundary conditions, as in ``System.from_matrices``, or the file
            of a mask of them.
        dt: 0 for a model in continuous time. Otherwise the sample time of a model in discrete
            time, which is converted with its inputs held between the samples. None is 0, but
            refuses a file that holds a time step beside A.

    Returns:
        The checked system.

    Raises:
        InputError: A file is missing or damaged, the matrices do not fit together, or they have
            two meanings and no keyword says which.
    """
    keys = dict(locals())
    for key in ("file", *NAMES, "dirichlet"):
        name = keys[key]
        if isinstance(name, str) and plain_word(name) == _ABSENT.get(key):
            keys[key] = _ABSENT[key]
        elif isinstance(name, str | os.PathLike):
            keys[key] = Source.parse(os.fspath(name), Path.cwd())
        elif name is not None and key != "dirichlet":
            raise InputError.about(key, "must be a file's name. System.from_matrices takes arrays.")
    return system_from_sources(keys)


def system_from_sources(keys: Mapping[str, Any], prefix: str = "") -> System:
    """``keys`` are those of ``read_system``. Messages put ``prefix`` before them."""
    keys = {key: value for key, value in keys.items() if value is not None}
    if "A" not in keys and "file" not in keys:
        raise InputError(f"{prefix}A is required, or {prefix}file to find the matrices by name.")
    files = _Files(keys)
    try:
        return _system(files, {key: keys[key] for key in _SETTINGS if key in keys})
    except InputError as error:
        if (key := top_key(error)) not in ("file", *NAMES, *_SETTINGS):
            raise
        origin = f" (from {files.origins[key]})" if key in files.origins else ""
        raise renamed(error, f"{prefix}{key}{origin}") from error


def matrices_from_sources(sources: Mapping[str, Source]) -> dict[str, Any]:
    """The matrix that each key names, as it is."""
    return _Files(sources).read()


def _system(files: "_Files", settings: dict[str, Any]) -> System:
    if (dt := settings.pop("dt", None)) is not None and not (is_number(dt) and dt >= 0):
        raise InputError.about("dt", f"= {dt!r} must be 0 for continuous time, or the sample time.")
    matrices = files.read()
    if (mask := matrices.pop("dirichlet", None)) is not None:
        settings["dirichlet"] = _mask(mask, matrices["A"])
    if "dirichlet" not in settings and files.is_literal():
        settings["recognise"] = False
    recognise = settings.get("recognise", True)
    is_mass_stated = "E" in matrices or "E" in files.keys
    # MATLAB's [] stands for a matrix that is not there.
    matrices = {name: m for name, m in matrices.items() if name == "A" or 0 not in m.shape}
    if recognise and "G" not in matrices and "G" not in files.keys:
        _check_no_constraint(files, matrices)
    matrices = _without_namesakes(matrices, files.keys)
    _check_job(matrices)
    if not is_mass_stated:
        _check_no_mass(files, max(matrices["A"].shape, default=1), only_named=not recognise)
    _check_signals(matrices)
    if dt and settings.get("A_sign") == -1:
        raise InputError.about(
            "A_sign", '= -1 is for continuous time. With dt, write "FILE:negated".'
        )
    if dt:
        matrices = continuous(matrices, dt)
    elif dt is None and recognise:
        check_continuous(files.time_steps(), matrices["A"], matrices.get("E"))
    return System.from_matrices(**matrices, **settings)


class _Files:
    """The files that the keys name, each opened once, and where each matrix was found in them."""

    def __init__(self, keys: Mapping[str, Any]) -> None:
        self.keys = keys
        self.sources = {key: value for key, value in keys.items() if isinstance(value, Source)}
        self.opened: dict[Path, Contents] = {}
        self.origins: dict[str, Source] = {}
        #: For each variable that has been taken, by its file and name, the keys that took it.
        self.takers: dict[tuple[Path, str], set[str]] = {}

    def read(self) -> dict[str, Any]:
        """The matrices by their keys."""
        matrices = {}
        for key in sorted(self.sources, key=lambda key: key == "file"):
            source = self.sources[key]
            with restating(under_key, key):
                if source.path not in self.opened:
                    self.opened[source.path] = read_matrices(source.path, self._wanted(source.path))
                found = self._by_name(source) if key == "file" else {key: source}
                for name, origin in found.items():
                    matrices[name], self.origins[name] = self._pick(name, origin), origin
        return matrices

    def variables(self, path: Path, names: Collection[str]) -> dict[str, Any]:
        """More of a file's variables. It is read again only for those that no key asked for."""
        found = dict(self.opened[path].matrices)
        if missing := set(names) - found.keys():
            found |= read_matrices(path, missing).matrices
        return {name: found[name] for name in names}

    def time_steps(self) -> dict[str, Any]:
        """What is named as one, in the file of A and in ``file``."""
        found: dict[str, Any] = {}
        for path in {self.origins["A"].path, self.sources.get("file", self.origins["A"]).path}:
            shapes = self.opened[path].shapes
            scalars = [name for name, shape in shapes.items() if set(shape or ()) <= {1}]
            names = [n for n in scalars if TIME_STEP.fullmatch(n) and (path, n) not in self.takers]
            found |= self.variables(path, names)
        return found

    def is_literal(self) -> bool:
        """Whether A and E come from a file that holds ``recognise = 0``, as ours do."""
        path = self.origins["A"].path
        mark = self.opened[path].matrices.get("recognise")
        is_whole = self.origins.get("E", self.origins["A"]).path == path
        return is_whole and mark is not None and np.prod(mark.shape) == 1 and not mark.sum()

    def _wanted(self, path: Path) -> set[str]:
        wanted = {"recognise"}
        for key, source in self.sources.items():
            if source.path == path:
                first = (source.variable or key).partition(":")[0]
                wanted |= {first, key} if first.lower() in MODIFIERS else {first}
                wanted |= set(NAMES) if key == "file" else set()
        return wanted

    def _by_name(self, file: Source) -> dict[str, Source]:
        """The file's matrices that no key has replaced."""
        contents = self.opened[file.path]
        names = set(contents.names)
        if file.variable is not None:
            raise InputError(f"{file} names one variable, but this key takes a whole file.")
        if names == {""}:
            raise InputError(f"{file} holds one matrix without a name. Give it as A, E, B or C.")
        if "A" not in names and "A" not in self.keys:
            raise InputError(f"{file} has no variable A. {_holds(contents)}")
        # What a key has taken for another matrix is no direct term, and an operator is no signal.
        taken = {name: self.takers.get((file.path, name), set()) for name in names}
        names -= {name for name in names & set(DIRECT) if taken[name]}
        names -= {name for name in names & set(DIRECT) if contents.matrices[name] is None}
        names -= {name for name in names & {"B", "C"} if taken[name] & {"A", "E", "G"}}
        free = [name for name in NAMES if self.keys.keys().isdisjoint({name, _RIVALS.get(name)})]
        return {name: Source(file.path, name) for name in free if name in names}

    def _pick(self, key: str, source: Source) -> Array | Sparse:
        contents = self.opened[source.path]
        words = source.variable.split(":") if source.variable else []
        is_named = bool(words) and (words[0] in contents.names or words[0].lower() not in MODIFIERS)
        name = words.pop(0) if is_named else contents.names[0] if len(contents.names) == 1 else key
        if name not in contents.names:
            if list(contents.names) == [""]:
                raise InputError(
                    f"{source.path} holds one matrix without a name: drop ':{name}', or write a "
                    f"modifier. {suggestion(name, MODIFIERS)}"
                )
            how = "" if is_named else f' Choose one, as in "{source.path.name}:NAME".'
            raise InputError(f"{source.path} has no variable {name}. {_holds(contents)}{how}")
        matrix = contents.matrices[name]
        if matrix is None:
            raise InputError(f"{source} is not a matrix of numbers.")
        self.takers.setdefault((source.path, name), set()).add(key)
        is_said = any(word.lower() in _READINGS for word in words)
        if contents.hides_symmetry and not is_said and _beyond_blocks(matrix) is not None:
            if key not in ("W", "Q"):  # A weight is Hermitian, so its triangle has one meaning.
                stem = f"{source.path.name}:"
                raise InputError(
                    f"{source.path} holds only an upper triangle, which is also how PETSc writes a "
                    f'symmetric (SBAIJ) matrix. If it is one, write "{stem}symmetric" or '
                    f'"{stem}hermitian". If the matrix is triangular, write "{stem}triangular".'
                )
            words.insert(0, "hermitian")
        for word in words:
            if word.lower() not in MODIFIERS:
                hint = suggestion(word, MODIFIERS)
                raise InputError(f"{source} ends in the unknown word '{word}'. {hint}")
            if (matrix := MODIFIERS[word.lower()](matrix)) is None:
                raise InputError(
                    f"{source} is no triangle of a square matrix, so it cannot be mirrored."
                )
        return matrix


def _mask(values: Array | Sparse, A: Array | Sparse) -> Array:
    """Numbers of rows in a file could count from 0 or from 1, so only a mask will do."""
    n = max(A.shape, default=1)
    if np.prod(values.shape) != n or not np.isin(dense(values), (0, 1)).all():
        raise InputError.about(
            "dirichlet",
            f"must be a mask of {n:,} entries: 1 at each boundary row, and 0 elsewhere.",
        )
    return dense(values).ravel() != 0


def _check_no_mass(files: _Files, n: int, *, only_named: bool) -> None:
    """Refuse to take E for the identity beside a variable that may be the mass matrix.

    That includes a B found by its name, since eigensolvers write ``A x = lambda B x``.
    """
    for path, contents in files.opened.items():
        names = [
            name
            for name, shape in contents.shapes.items()
            if files.takers.get((path, name), set()) <= {"B"} - files.keys.keys()
            and _could_fit(name, shape, n)
            and (_MASS.fullmatch(name) or not only_named)
        ]
        names.sort(key=lambda name: not _MASS.fullmatch(name))
        for name, matrix in files.variables(path, names).items():
            if _may_be_mass(name, matrix, n):
                raise InputError.about(
                    "E",
                    f"is not given, but {path} holds {name}. If that is the mass matrix, set "
                    f'E = "{path.name}:{name}". If there is none, set E = "identity".',
                )


def _check_no_constraint(files: _Files, matrices: Mapping[str, Any]) -> None:
    """Refuse to pass over a variable with the name and the shape of a divergence or a gradient."""
    n = max(matrices["A"].shape, default=1)
    signals = {min(matrices[end].shape, default=1) for end in "BC" if end in matrices}
    for path, contents in files.opened.items():
        for name, shape in contents.shapes.items():
            is_free = files.takers.get((path, name), set()) <= {"D"} - files.keys.keys()
            if not (is_free and _CONSTRAINT.fullmatch(name)):
                continue
            shape = shape or np.shape(files.variables(path, [name])[name])
            if len(shape) == 2 and 1 < min(shape) < max(shape) == n and not set(shape) <= signals:
                raise InputError.about(
                    "G",
                    f"is not given, but {path} holds {name}. If that is a constraint, such as "
                    f'the divergence, set G = "{path.name}:{name}". If not, set G = "none".',
                )


def _without_namesakes(matrices: dict[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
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
            warn(f"{name} in {given['file']} is ignored: a direct term is not {size}.")
            del kept[name]
    return kept


def _holds(contents: Contents) -> str:
    names = sorted(name if name.isprintable() else repr(name) for name in contents.names)
    return f"It holds: {', '.join(names[:30]) or 'nothing'}{', ...' if names[30:] else '.'}"


def _check_job(matrices: Mapping[str, Any]) -> None:
    A = matrices["A"]
    multipliers = min(matrices["G"].shape, default=1) if "G" in matrices else 0
    try:
        check_job(max(A.shape, default=1) + multipliers, A.size)
    except InputError as error:
        raise InputError.about("A", f"is too large: {error}") from error


def _check_signals(matrices: Mapping[str, Any]) -> None:
    """Refuse too many, before a sparse B or C is made dense."""
    n = max(matrices["A"].shape, default=1)
    for name, axis in (("B", 1), ("C", 0)):
        shape = matrices[name].shape if name in matrices else ()
        if len(shape) == 2 and shape[1 - axis] == n and shape[axis] > MAX_SIGNALS:
            raise InputError.about(name, too_many_signals(name, shape[axis]))


# Words after a matrix's name say how to take it, as in "system.mat:K:negated".

Matrix: TypeAlias = Array | Sparse

_MAX_BLOCK = 16  # The most unknowns at a node. PETSc writes the blocks on the diagonal whole.


def _mirrored(matrix: Matrix, mirror: Callable[[Matrix], Matrix]) -> Matrix | None:
    """The whole of a matrix of which one triangle is stored, or None if it is no such matrix."""
    if matrix.ndim == 2 and matrix.shape[0] == matrix.shape[1]:
        matrix = sparse.coo_array(matrix)
        for half in (matrix, sparse.coo_array(mirror(matrix))):
            if (upper := _beyond_blocks(half)) is not None:
                return (half + mirror(upper)).tocoo()
        if not (matrix != mirror(matrix)).nnz:
            return matrix
    return None


#: These say what a stored triangle stands for.
_READINGS: dict[str, Callable[[Matrix], Matrix | None]] = {
    "symmetric": lambda matrix: _mirrored(matrix, lambda part: part.T),
    "hermitian": lambda matrix: _mirrored(matrix, adjoint),
    "triangular": lambda matrix: matrix,
}
MODIFIERS = _READINGS | {
    "negated": lambda matrix: -1.0 * matrix,
    "transposed": lambda matrix: matrix.T,
    "adjoint": adjoint,
}


def _beyond_blocks(matrix: Sparse) -> Sparse | None:
    """The entries above the diagonal blocks, or None unless only those lack mirror images."""
    size, rows, columns = matrix.shape[0], matrix.row, matrix.col
    if size != matrix.shape[1]:
        return None
    least = 1 + int((rows - columns).max(initial=0))
    for block in range(least, _MAX_BLOCK + 1):
        above = columns // block - rows // block
        if size % block or (above < 0).any():
            continue
        upper, inside = (
            sparse.csr_array((matrix.data[part], (rows[part], columns[part])), shape=matrix.shape)
            for part in (above > 0, above == 0)
        )
        # PETSc stores every entry of a block, also its zeros.
        is_whole = block == 1 or upper.nnz == upper.tobsr((block, block)).nnz
        if upper.count_nonzero() and is_whole and not (abs(inside) != abs(inside.T)).nnz:
            return upper
    return None


# A mass matrix may lie in a file under another name than E, and must not be passed over.

_MASS = re.compile(r"m|mm|mmat|m_?(mat(rix)?|lumped)|.*mass.*|(cell_?)?vol(umes?)?", re.IGNORECASE)


def _could_fit(name: str, shape: tuple[int, ...] | None, n: int) -> bool:
    """Whether a variable is worth reading, beside an n x n A. A shape of None is not known."""
    if shape is None or shape == (n, n):
        return True
    # Lumped into a vector, or without the rows of the pressure.
    is_part = np.prod(shape) == n or (len(shape) == 2 and 1 < shape[0] == shape[1] < n)
    return bool(is_part and _MASS.fullmatch(name))


def _may_be_mass(name: str, matrix: Any, n: int) -> bool:
    """Whether it is named as one, or has a symmetric pattern and a definite matrix's diagonal."""
    if matrix is None or not _could_fit(name, matrix.shape, n):
        return False
    if matrix.shape != (n, n):
        return True
    entries, diagonal = sparse.coo_array(matrix), matrix.diagonal().real.astype(float)
    is_off = (entries.row != entries.col) & (entries.data != 0)
    if (diagonal == 1).all() and not is_off.any():
        return False
    if _MASS.fullmatch(name):
        return True
    if 2 * np.count_nonzero(diagonal) < n or diagonal.min() < 0 < diagonal.max():
        return False
    rows, columns = entries.row[is_off].astype(np.int64), entries.col[is_off].astype(np.int64)
    root = np.sqrt(abs(diagonal))
    is_bounded = abs(entries.data[is_off]) < root[rows] * root[columns]
    has_mirror = np.isin(rows * n + columns, columns * n + rows)  # A Cholesky factor's have none.
    # Boundary rows may break the bound, and the symmetry, of some entries.
    return not is_off.any() or bool(np.mean(is_bounded & has_mirror) > 0.5)


# Models in discrete time must not pass for continuous ones.

#: Names for a model's sample time. A flow solver's time step has the same.
TIME_STEP = re.compile(
    r"t_?s(amp(le)?)?|d(elta)?_?t|(sampl(e|ing)_?(time|period)|t(ime)?_?step)", re.I
)
MAX_STATES = 2000  # The logarithm is dense, and its work grows with their cube.
_ROUNDING = 1e-8


def check_continuous(steps: Mapping[str, Any], A: Array | Sparse, E: Array | Sparse | None) -> None:
    """Refuse an A that comes with a time step, unless it cannot be a map over that step."""
    for name, value in steps.items():
        if value is None or np.prod(value.shape) != 1 or not abs(step := dense(value).item()) > 0:
            continue
        if _mean_eigenvalue(A, E) < -1:  # Those of a map lie in or near the unit disc.
            return
        example = f"{step.real:.15g}" if step.real > 0 else "its sample time"
        raise InputError.about(
            "A",
            f"comes with the time step {name} = {step:g}, so it may be a model in discrete time. "
            f"If x[k+1] = A x[k] + B q[k], set dt = {example} to have it converted. If "
            f"x' = A x + B q, and {name} is only a note, set dt = 0.",
        )


def _mean_eigenvalue(A: Array | Sparse, E: Array | Sparse | None) -> float:
    """The real part, from the diagonals: exact if E is diagonal, and 0 if the shapes are wrong."""
    rates = np.atleast_2d(A).diagonal() if isinstance(A, np.ndarray) else A.diagonal()
    if E is not None and E.shape == A.shape and E.ndim == 2:
        masses = E.diagonal()
        rates = rates[masses != 0] / masses[masses != 0]
    return float(rates.real.mean()) if rates.size else 0.0


def continuous(matrices: Mapping[str, Any], dt: float) -> dict[str, Any]:
    """The model that gives ``E x[k+1] = A x[k] + B q[k] + Bd d[k]`` if its inputs are held."""
    where = f"= {dt:g} cannot convert"
    if "W" in matrices:
        raise InputError.about(
            "dt", f"{where} W, which may be per step or per unit of time. Give Bd instead."
        )
    A, E, B, G, Bd = (matrices.get(name) for name in ("A", "E", "B", "G", "Bd"))
    given = Given.of(A, E, B, None, G, None, None, Bd, None)
    n, actuators = given.B.shape
    if n > MAX_STATES:
        raise InputError.about(
            "dt", f"{where} {n:,} states: the result is dense, and the limit {MAX_STATES:,}."
        )
    inputs = [given.B] if given.Bd is None else [given.B, dense(given.Bd)]
    try:
        step = np.linalg.solve(dense(given.E), np.hstack([dense(given.A), *inputs]))
    except np.linalg.LinAlgError:
        raise InputError.about(
            "dt", f"{where} a model with a constraint or a singular E."
        ) from None
    rates = given.E @ _logarithm(step, where) / dt
    parts = zip(("A", "B", "Bd"), np.hsplit(rates, [n, n + actuators]), strict=True)
    return {**matrices, **{name: part for name, part in parts if name in matrices}}


def _logarithm(step: Array, where: str) -> Array:
    """The first rows of the logarithm of ``[[A, B], [0, I]]``, from its first rows."""
    n, size = step.shape
    values = np.linalg.eigvals(step[:, :n])
    if (on_cut := (values.real <= 0) & (abs(values.imag) <= _ROUNDING * abs(values))).any():
        raise InputError.about(
            "dt",
            f"{where} this model: its eigenvalue {values[on_cut][0].real:.3g} is not positive, so "
            "no model in continuous time has it. Sample faster, or leave that mode out.",
        )
    scale = np.append(np.ones(n), [abs(column).max() or 1 for column in step[:, n:].T])
    whole = np.vstack([step / scale, np.eye(size)[n:]])
    with warnings.catch_warnings(action="ignore"):  # The result is checked below.
        found = scipy.linalg.logm(whole)
        found = found if np.iscomplexobj(whole) else found.real
        error = np.linalg.norm(scipy.linalg.expm(found) - whole) / np.linalg.norm(whole)
    if not error <= _ROUNDING:
        raise InputError.about(
            "dt", f"{where} this model accurately: its A is too nearly singular."
        )
    return np.asarray(found[:n] * scale)


def write_system(path: Path, system: System) -> None:
    """MAT v5 with A, E, B and C, each weight that is not E, and the direct terms there are.

    The system is clean already, so ``recognise = 0`` beside them has it read back as it is.
    """
    from scipy.io import savemat
    from scipy.io.matlab import MatWriteError

    variables = {"A": system.A, "E": system.E, "B": system.B, "C": system.C, "recognise": 0}
    if isinstance((W := system.W).matrix, Operator):
        if system.plant_unknowns > MAX_DENSE:
            raise InputError.about(
                "disturbance.length",
                f"makes W dense, so it is written only for up to {MAX_DENSE:,} unknowns. Set it to "
                "0 for the matrices under noise that is white in space.",
            )
        variables["Bd"] = dense(W.root)
    elif not _is_default(W, system.E):
        variables |= {"W": W.matrix} if W.factor is None else {"Bd": W.factor}
    if system.Q.factor is not None or system.Q.exact_root is not None:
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
    if weight.absence is not None:
        return True
    if weight.matrix is None:
        return False
    excess = abs(weight.matrix - E) - 8 * np.finfo(float).eps * (abs(E) + abs(adjoint(E)))
    return bool(excess.max() <= 0)
