"""Positive semidefinite weights: the covariance W and the cost Q."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from attrs import field, frozen
from scipy import sparse
from scipy.sparse.linalg import splu

from h2flow._runtime import Array, InputError, Sparse
from h2flow.system._blocks import adjoint, dense, gaussian, multiply
from h2flow.system._updated import Updated, minus_low_rank

#: Relative rounding that a weight may carry and still count as Hermitian and semidefinite.
ROUNDING = 1e-10
_DENSE_ROWS = 200  # Up to this size, a dense eigendecomposition is cheap and reveals the rank.
_NULL = 1e-14  # An eigenvalue below this share of the largest is rounding, and is dropped.
_SKEW_FLOOR = 1e-15  # The rounding allowed beside a zero diagonal, as a share of the largest one.


@frozen(eq=False, slots=False)
class Weight:
    """A Hermitian positive semidefinite matrix, held as itself or as ``factor @ factor^H``.

    A system's covariance W and cost weight Q are of this class. Give exactly one of ``matrix`` and
    ``factor``; anything else is an ``InputError``. Below, W stands for the weight and N for its
    size.

    Attributes:
        matrix: The sparse N x N matrix, or None if the weight is held as a factor.
        factor: A dense or sparse factor with N rows, or None if the weight is held as a matrix.
            For a large plant with a cross term (Dz or Dd), a backend may get a SciPy
            ``LinearOperator`` here and as ``root``.
        name: What error messages call the weight, such as "W".
    """

    matrix: Sparse | None = None
    factor: Array | Sparse | None = None
    name: str = field(default="the weight", kw_only=True)
    #: A root of ``matrix`` that is known, and that a cross term Dz or Dd refers to.
    _exact_root: Sparse | None = field(default=None, kw_only=True, repr=False)
    #: The refusal of any use, if the weight was neither given nor has a default. It is zero then.
    _absence: str | None = field(default=None, kw_only=True, repr=False)

    def __attrs_post_init__(self) -> None:
        if (self.matrix is None) == (self.factor is None):
            raise InputError(f"{self.name} needs either a matrix or a factor.")

    def _require(self) -> None:
        if self._absence is not None:
            raise InputError(self._absence)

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
        if self.factor is None:
            return np.einsum("ij,ij->j", block.conj(), self.apply(block)).real
        return np.sum(np.abs(multiply(adjoint(self.factor), block)) ** 2, axis=0)

    def diagonal(self) -> Array:
        """The N diagonal entries, which are real and not negative."""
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
        given = self._exact_root if self.factor is None else self.factor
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
