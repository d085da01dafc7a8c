"""Systems from matrix files, and back."""

import os
import re
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from h2flow._runtime import (
    MAX_SIGNALS,
    Array,
    InputError,
    Sparse,
    check_job,
    renamed,
    suggestion,
    top_key,
    under_key,
    warn,
)
from h2flow.io._formats import Contents, read_matrices
from h2flow.io._mass import could_fit, is_named_as_mass, may_be_mass
from h2flow.io._modifiers import MODIFIERS, is_unexplained_triangle, modified
from h2flow.io._sampled import TIME_STEP, check_continuous, check_step, continuous
from h2flow.io._schema import Source, plain_word
from h2flow.linalg import adjoint, dense
from h2flow.system import System, Weight, check_signal_memory, too_many_signals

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
    given = (file, A, E, G, B, C, W, Q, Bd, Cz, D, Dz, Dd)
    keys: dict[str, Any] = dict(zip(_SETTINGS, (recognise, A_sign, dirichlet, dt), strict=True))
    for key, name in zip(("file", *NAMES), given, strict=True):
        if name is not None and not isinstance(name, str | os.PathLike):
            raise InputError.about(key, "must be a file's name. System.from_matrices takes arrays.")
        keys[key] = name
    for key in ("file", *NAMES, "dirichlet"):
        if key in _ABSENT and isinstance(keys[key], str) and plain_word(keys[key]) == _ABSENT[key]:
            keys[key] = _ABSENT[key]
        elif isinstance(keys[key], str | os.PathLike):
            keys[key] = Source.parse(os.fspath(keys[key]), Path.cwd())
    return system_from_sources({key: value for key, value in keys.items() if value is not None})


def system_from_sources(keys: Mapping[str, Any], prefix: str = "") -> System:
    """``keys`` are those of ``read_system`` that are set. Messages put ``prefix`` before them."""
    if "A" not in keys and "file" not in keys:
        raise InputError(f"{prefix}A is required, or {prefix}file to find the matrices by name.")
    files = _Files(keys)
    try:
        check_step(keys.get("dt"))
        return _system(files, {key: keys[key] for key in _SETTINGS if key in keys})
    except InputError as error:
        if (key := top_key(error)) not in ("file", *NAMES, *_SETTINGS):
            raise
        origin = f" (from {files.origins[key]})" if key in files.origins else ""
        raise renamed(error, f"{prefix}{key}{origin}") from error


def _system(files: "_Files", settings: dict[str, Any]) -> System:
    matrices, dt = files.read(), settings.pop("dt", None)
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
            try:
                if source.path not in self.opened:
                    self.opened[source.path] = read_matrices(source.path, self._wanted(source.path))
                found = self._by_name(source) if key == "file" else {key: source}
                for name, origin in found.items():
                    matrices[name], self.origins[name] = self._pick(name, origin), origin
            except InputError as error:
                raise under_key(error, key) from error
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
        if contents.hides_symmetry and is_unexplained_triangle(matrix, words):
            if key not in ("W", "Q"):  # A weight is Hermitian, so its triangle has one meaning.
                stem = f"{source.path.name}:"
                raise InputError(
                    f"{source.path} holds only an upper triangle, which is also how PETSc writes a "
                    f'symmetric (SBAIJ) matrix. If it is one, write "{stem}symmetric" or '
                    f'"{stem}hermitian". If the matrix is triangular, write "{stem}triangular".'
                )
            words.insert(0, "hermitian")
        try:
            return modified(matrix, words)
        except InputError as error:
            raise InputError(f"{source} {error}") from error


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
            and could_fit(name, shape, n)
            and (is_named_as_mass(name) or not only_named)
        ]
        names.sort(key=is_named_as_mass, reverse=True)
        for name, matrix in files.variables(path, names).items():
            if may_be_mass(name, matrix, n):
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
        if len(shape) == 2 and shape[1 - axis] == n:
            if shape[axis] > MAX_SIGNALS:
                raise InputError.about(name, too_many_signals(name, shape[axis]))
            check_signal_memory(name, n, shape[axis])


def write_system(path: Path, system: System) -> None:
    """MAT v5 with A, E, B and C, each weight that is not E, and the direct terms there are.

    The system is clean already, so ``recognise = 0`` beside them has it read back as it is.
    """
    from scipy.io import savemat
    from scipy.io.matlab import MatWriteError

    variables = {"A": system.A, "E": system.E, "B": system.B, "C": system.C, "recognise": 0}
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
