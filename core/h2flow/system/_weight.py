"""Positive semidefinite weights: the covariance W and the cost Q.

A text file or single precision leaves a weight slightly unsymmetric and, if it is singular,
slightly indefinite. ``weight_of`` replaces it by a semidefinite one within that rounding, and
refuses anything further off.
"""

from __future__ import annotations

from contextlib import suppress
from functools import cached_property

import numpy as np
from attrs import field, frozen
from scipy import sparse
from scipy.sparse.linalg import splu

from h2flow._runtime import Array, InputError, Sparse, short_repr
from h2flow.system._blocks import adjoint, dense, gaussian, hermitian_part, multiply
from h2flow.system._operators import Product, Updated, minus_low_rank

#: Relative rounding that a weight may carry and still count as Hermitian and semidefinite.
ROUNDING = 1e-10
_DENSE_ROWS = 200  # Up to this size, a dense eigendecomposition is cheap and reveals the rank.
_NULL = 1e-14  # An eigenvalue below this share of the largest is rounding, and is dropped.
_SKEW_FLOOR = 1e-15  # The rounding allowed beside a zero diagonal, as a share of the largest one.

#: Two roundings of one number to five digits differ by at most the first share. The errors of many
#: entries partly cancel, so that an eigenvalue moves by less than the second share of a row's sum.
ENTRY_ERROR, EIGENVALUE_ERROR = 1e-4, 1e-5
DECIMALS = range(4, 13)  # Of fixed-point formats. With fewer, the entries are likely to be exact.
#: A weight is mended by its eigenvalues up to this many rows, or if this share of it is filled.
DENSE_ROWS, DENSE_FILL = 1000, 0.1
SHIFTS = 5  # A sparse one gets the least of this many shifts, a factor of ten apart, that will do.


@frozen(eq=False, slots=False)
class Weight:
    """A Hermitian positive semidefinite matrix, held as itself or as ``factor @ factor^H``.

    A system's covariance W and cost weight Q are of this class. Give exactly one of ``matrix`` and
    ``factor``; anything else is an ``InputError``. Below, W stands for the weight and N for its
    size.

    Attributes:
        matrix: The sparse N x N matrix, or None if the weight is held as a factor. For
            disturbances with a correlation length, this and ``root`` are SciPy ``LinearOperator``s.
        factor: A dense or sparse factor with N rows, or None if the weight is held as a matrix.
            For a large plant with a cross term (Dz or Dd), a backend may get a SciPy
            ``LinearOperator`` here and as ``root``.
        name: What error messages call the weight, such as "W".
    """

    matrix: Sparse | None = None
    factor: Array | Sparse | None = None
    name: str = field(default="the weight", kw_only=True)
    #: A root of ``matrix`` that is known, and that a cross term Dz or Dd refers to.
    exact_root: Sparse | None = field(default=None, kw_only=True, repr=False)
    #: The refusal of any use, if the weight was neither given nor has a default. It is zero then.
    absence: str | None = field(default=None, kw_only=True, repr=False)

    __repr__ = short_repr("name", "size")

    def __attrs_post_init__(self) -> None:
        if (self.matrix is None) == (self.factor is None):
            raise InputError(f"{self.name} needs either a matrix or a factor.")

    def _require(self) -> None:
        if self.absence is not None:
            raise InputError(self.absence)

    @property
    def _data(self) -> Array | Sparse:
        return self.matrix if self.factor is None else self.factor

    @property
    def size(self) -> int:
        """N, the number of rows and of columns."""
        return int(self._data.shape[0])

    @property
    def is_real(self) -> bool:
        """Whether the matrix, or the factor, is real."""
        return bool(self._data.dtype.kind != "c")

    def apply(self, block: Array) -> Array:
        """Multiply by the weight.

        Args:
            block: N x k, real or complex.

        Returns:
            ``W @ block``, N x k.
        """
        self._require()
        if self.factor is None:
            return multiply(self.matrix, block)
        return multiply(self.factor, multiply(adjoint(self.factor), block))

    def energy(self, block: Array) -> Array:
        """The weighted squared norm of each column.

        Args:
            block: N x k, real or complex.

        Returns:
            ``x^H W x`` for each column x: k real numbers.
        """
        if isinstance(self.matrix, Filtered):
            return self.matrix.noise.energy(multiply(self.matrix.filter.T, block))
        if self.factor is None:
            return np.einsum("ij,ij->j", block.conj(), self.apply(block)).real
        return np.sum(np.abs(multiply(adjoint(self.factor), block)) ** 2, axis=0)

    def diagonal(self) -> Array:
        """The N diagonal entries, which are real and not negative.

        With a correlation length they are those before the smoothing, which has a gain up to 1.
        """
        if self.factor is None:
            return np.abs(self._data.diagonal())
        if isinstance(self.factor, Updated):
            return self.factor.row_squares()
        return np.asarray((abs(self.factor) ** 2).sum(axis=1)).ravel()

    @cached_property
    def root(self) -> Array | Sparse:
        """A factor L with ``L L^H = W``: the given one, or else one computed on first use.

        Raises:
            InputError: If the matrix is indefinite.
        """
        self._require()
        if isinstance(self.matrix, Filtered):
            return Product(*self.matrix.filter.factors, self.matrix.noise.root)
        given = self.exact_root if self.factor is None else self.factor
        return _cholesky(self.matrix, self.name) if given is None else given

    def sample(self, rng: np.random.Generator, columns: int, *, real: bool = True) -> Array:
        """Draw independent Gaussian vectors that have the weight as their covariance.

        Args:
            rng: The source of random numbers.
            columns: How many vectors to draw.
            real: Whether the white noise that ``root`` multiplies is real, or else complex.

        Returns:
            The vectors, N x ``columns``.
        """
        return multiply(self.root, gaussian(rng, self.root.shape[1], columns, real=real))

    def _less(self, left: Array, right: Array) -> Weight:
        """The weight whose root is this one's less ``left right^H``."""
        return Weight(factor=minus_low_rank(self.root, left, right), name=self.name)


class Filtered(Product):
    """``filter noise filter^T``: the covariance of a noise that has passed a filter in space.

    Its diagonal would take a solve for each entry, so ``sizes`` stands in. It is zero in the same
    places.
    """

    def __init__(self, filter: Product, noise: Weight, sizes: Array) -> None:
        super().__init__(*filter.factors, noise.matrix, *filter.T.factors)
        self.filter, self.noise, self._sizes = filter, noise, sizes

    def diagonal(self) -> Array:
        return self._sizes


def is_hermitian(matrix: Sparse, rounding: float = ROUNDING) -> bool:
    """Whether ``M_ij = conj(M_ji)``, up to rounding relative to ``sqrt(M_ii M_jj)``."""
    root = np.sqrt(np.abs(matrix.diagonal()))
    skew = sparse.coo_array(matrix - adjoint(matrix))
    scale = root[skew.row] * root[skew.col]
    allowed = np.where(scale == 0, _SKEW_FLOOR * root.max(initial=0) ** 2, rounding * scale)
    return bool(np.all(np.abs(skew.data) <= allowed))


def _cholesky(matrix: Sparse, name: str) -> Sparse:
    """A sparse L with ``L L^H = matrix``, or an ``InputError`` if the matrix is indefinite.

    Rows with a zero diagonal are left out, and the rest are scaled to a unit diagonal, so that the
    thresholds do not depend on the units of the unknowns.
    """
    refusal = InputError.about(name, "is indefinite: a weight must be positive semidefinite.")
    diagonal = matrix.diagonal().real
    support = np.flatnonzero(diagonal > 0)
    outside = sparse.csr_array(matrix)[np.flatnonzero(diagonal <= 0)]
    if outside.nnz and abs(outside).max() > ROUNDING * diagonal.max(initial=0):
        raise refusal
    if not support.size:
        return sparse.csr_array((matrix.shape[0], 1))
    scale = np.sqrt(diagonal[support])
    pick = sparse.csr_array(
        (1 / scale, (support, np.arange(support.size))), shape=(matrix.shape[0], support.size)
    )
    unit = sparse.csc_array(pick.T @ matrix @ pick)
    if support.size <= _DENSE_ROWS:
        values, vectors = np.linalg.eigh(dense(unit))
        if values[0] < -ROUNDING * values[-1]:
            raise refusal
        kept = values > _NULL * values[-1]
        lower = sparse.csr_array(vectors[:, kept] * np.sqrt(values[kept]))
    else:
        # LU without pivoting is Cholesky. A tiny diagonal keeps a singular matrix's pivots above 0.
        shifted = sparse.csc_array(unit + ROUNDING * sparse.eye_array(support.size))
        options = {"SymmetricMode": True, "Equil": False}
        try:
            lu = splu(shifted, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)
        except RuntimeError:
            raise refusal from None
        pivots = lu.U.diagonal().real
        if pivots.min() <= 0 or not np.array_equal(lu.perm_r, lu.perm_c):
            raise refusal
        lower = sparse.csr_array(lu.L @ sparse.diags_array(np.sqrt(pivots)))[lu.perm_r]
    return sparse.csr_array(pick @ sparse.diags_array(scale**2) @ lower)


def weight_of(name: str, matrix: Sparse) -> Weight:
    """The weight, or an ``InputError`` unless it is Hermitian and semidefinite up to rounding."""
    if not is_hermitian(matrix, ENTRY_ERROR):
        skew = abs(matrix - adjoint(matrix)).max()
        if skew > (1 + ENTRY_ERROR) * _last_place(matrix):
            raise InputError.about(name, "is not symmetric (Hermitian), as a weight must be.")
    even = sparse.csr_array(hermitian_part(matrix))
    try:
        return _factorised(name, even)
    except InputError:
        if (mended := _mended(name, even, _last_place(matrix))) is None:
            raise
        return mended


def energy_of(E: Sparse) -> Weight | None:
    """The default for W and Q: E, or -E if the whole equation was negated. None if neither fits."""
    try:
        return weight_of("E", -E if E.diagonal().real.sum() < 0 else E)
    except InputError:
        return None


def _factorised(name: str, matrix: Sparse) -> Weight:
    weight = Weight(matrix, name=name)
    _ = weight.root  # Factorising raises an InputError if the matrix is indefinite.
    return weight


def _last_place(matrix: Sparse) -> float:
    """The unit of the last decimal, if a format such as ``%.6f`` wrote the entries, or else 0."""
    entries = np.append(matrix.data.real, matrix.data.imag)
    for decimals in range(DECIMALS.stop):
        if np.array_equal(np.round(entries, decimals), entries):
            unit = 10.0**-decimals
            is_fine = decimals in DECIMALS and unit <= ENTRY_ERROR * abs(entries).max()
            return unit if is_fine else 0.0
    return 0.0


def _mended(name: str, matrix: Sparse, last_place: float) -> Weight | None:
    diagonal, support = matrix.diagonal().real, np.flatnonzero(abs(matrix).sum(axis=1))
    if diagonal.min() < 0:
        return None
    block, units = matrix[support][:, support], np.sqrt(diagonal[support])
    is_dense = support.size <= DENSE_ROWS or block.nnz >= DENSE_FILL * support.size**2
    attempts = [(np.ones_like(units), last_place * np.sqrt(support.size))] if last_place else []
    if units.all():
        attempts.insert(0, (units, EIGENVALUE_ERROR * (abs(block) @ (1 / units) / units).max()))
    for scale, allowed in attempts:
        if not is_dense:
            sizes = np.zeros_like(diagonal)
            sizes[support] = allowed * scale**2
            if (shifted := _shifted(name, matrix, sparse.diags_array(sizes))) is not None:
                return shifted
        elif (root := _clipped(dense(block) / np.outer(scale, scale), allowed)) is not None:
            factor = np.zeros((len(diagonal), root.shape[1]), root.dtype)
            factor[support] = scale[:, None] * root
            return Weight(factor=factor, name=name)
    return None


def _clipped(matrix: Array, allowed: float) -> Array | None:
    """A root without the eigenvalues, of either sign, that are no larger than the most negative."""
    values, vectors = np.linalg.eigh(matrix)
    kept = values > abs(values[0])
    return None if values[0] < -allowed else vectors[:, kept] * np.sqrt(values[kept])


def _shifted(name: str, matrix: Sparse, allowed: Sparse) -> Weight | None:
    weight = None
    with suppress(InputError):
        for step in range(SHIFTS):
            weight = _factorised(name, sparse.csr_array(matrix + allowed / 10**step))
    return weight
