"""Whether A may be the K of ``E x' + K x = B q``, whose sign is the opposite of ours."""

from collections.abc import Iterator

import numpy as np
import scipy.linalg
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from h2flow._runtime import Array, InputError, Sparse

#: The sign is in doubt if the first share of the modes grow. The second share is enough if the
#: fastest mode is among them, since a negated A has as many decaying modes as the plant unstable.
NEARLY_ALL, MOST = 0.9, 0.75
MIN_STATES = 3  # A smaller plant may well have no stable mode.
WHOLE = 200  # Up to this many states, all modes are computed.
PATCHES, PATCH = 16, 64  # Beyond it, the modes of so many neighbourhoods of so many states are.
NEUTRAL = 1e-8  # A growth rate below this share of an eigenvalue's size is rounding.


@np.errstate(all="ignore")  # Entries may be as large as a double holds.
def check_sign(A: Sparse, E: Sparse, among: Array, *, is_negated: bool) -> None:
    """Refuse an A nearly all of whose modes grow, on the marked unknowns that have a mass."""
    states = np.flatnonzero(among & (E.diagonal() != 0))
    if len(states) < MIN_STATES:
        return
    rates = (A.diagonal()[states] / E.diagonal()[states]).real
    if np.sign(rates).sum() <= 0 and rates.sum() <= 0:  # As in nearly every plant.
        return
    values = np.concatenate(list(_modes(A[states][:, states], E[states][:, states])))
    grows = values.real > NEUTRAL * abs(values)
    if len(values) < MIN_STATES or not grows.any():
        return
    if grows.mean() < (MOST if values.real.max() > -values.real.min() else NEARLY_ALL):
        return
    if is_negated:
        raise InputError.about(
            "A_sign",
            "= -1 makes nearly all modes grow, so A seems to have the right sign as it is. "
            "Leave the key out.",
        )
    raise InputError.about(
        "A",
        "may have the wrong sign: nearly all of its modes grow, as those of a stiffness matrix "
        "or of a model in discrete time do. If your equation is E x' + A x = B q, set A_sign = -1, "
        "and negate B too if it stands on the left. If it is E x' = A x + B q, set A_sign = 1.",
    )


def _modes(A: Sparse, E: Sparse) -> Iterator[Array]:
    """Eigenvalues that stand for all. Most of a mesh's modes are short, and fit in a patch."""
    n = A.shape[0]
    patches = [np.arange(n)]
    if n > WHOLE:
        links = sparse.csr_array(abs(A) + abs(A).T)
        seeds = np.random.default_rng(0).choice(n, PATCHES, replace=False)
        patches = [breadth_first_order(links, seed)[0][:PATCH] for seed in seeds]
    for patch in patches:
        a, e = (matrix[patch][:, patch].toarray() for matrix in (A, E))
        scale = 1 / np.sqrt(abs(e.diagonal()))  # The eigenvalues' accuracy depends on the units.
        pencil = (np.nan_to_num(scale[:, None] * matrix * scale) for matrix in (a, e))
        above, below = scipy.linalg.eigvals(*pencil, homogeneous_eigvals=True)
        is_finite = abs(below) > NEUTRAL
        yield above[is_finite] / below[is_finite]
