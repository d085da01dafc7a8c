"""Proper orthogonal decomposition, with the paper's rule for how many modes to keep.

``POD`` is the method of snapshots, as in the paper. ``Incremental`` updates an SVD, and so holds
the basis and one batch of snapshots, never all of them.
"""

from collections.abc import Iterable, Iterator
from typing import ClassVar

import numpy as np
import scipy.linalg
from attrs import field, frozen

from h2flow.interfaces import Array, Basis, BasisBuilder, Weight
from h2flow.linalg import hermitian_part, inner, orthonormalize
from h2flow.runtime import count

CHUNK = 128  # Columns that are weighted at a time, so that ``W H`` is never held whole.
WEAK = 1e-5  # A mode below this share of the largest energy loses five digits of orthogonality.

EARLY = 0.01  # The share of the truncation spent early. Small, as a later snapshot may need a mode.
GROWTH = 1.5  # A compression costs as much as many batches, so the basis first grows by this much.

#: Energies below this share of the largest are rounding. It is the square of the amplitude that a
#: Gram matrix can resolve.
NOISE_ENERGY, NOISE_AMPLITUDE = 1e-14, 1e-7


@frozen
class POD(BasisBuilder):
    """Solves ``H^H W H Phi = Phi Lambda^2`` and returns ``H Phi Lambda^-1``, for snapshots H."""

    takes_divided_blocks: ClassVar[bool] = True

    def build(
        self, snapshots: Iterable[Array], weight: Weight, truncation: float, max_rank: int
    ) -> Basis:
        H = np.hstack([np.zeros((weight.size, 0)), *snapshots])
        gram = np.zeros((H.shape[1],) * 2, dtype=H.dtype if weight.is_real else complex)
        for start in range(0, H.shape[1], CHUNK):
            end = start + CHUNK
            gram[:end, start:end] = inner(H[:, :end], weight.apply(H[:, start:end]))
        energies, rotation = np.linalg.eigh(gram, UPLO="U")
        energies, rotation = np.maximum(energies[::-1], 0), rotation[:, ::-1]
        rank = _rank_for(energies, truncation * energies.sum(), max_rank)
        vectors = H @ (rotation[:, :rank] / np.sqrt(energies[:rank]))
        del H
        strong = int(np.sum(energies[:rank] > WEAK * energies.max(initial=0)))
        _restore_orthogonality(vectors, strong, weight)
        return Basis(vectors, energies[:rank], float(energies[rank:].sum() / (energies.sum() or 1)))


def _restore_orthogonality(vectors: Array, strong: int, weight: Weight) -> None:
    """Orthonormalise, in place and in order, the modes after the first ``strong``."""
    weak = vectors[:, strong:]
    if weak.size:
        weak -= vectors[:, :strong] @ inner(vectors[:, :strong], weight.apply(weak))
        root = scipy.linalg.cholesky(hermitian_part(inner(weak, weight.apply(weak))))
        weak[:] = weak @ np.linalg.inv(root)


@frozen(kw_only=True)
class Incremental(BasisBuilder):
    """The snapshots so far are ``vectors @ coefficients``, up to what has been discarded.

    Attributes:
        batch: The number of snapshots in one update.
    """

    takes_divided_blocks: ClassVar[bool] = True

    batch: int = field(default=128, validator=count(1))

    def build(
        self, snapshots: Iterable[Array], weight: Weight, truncation: float, max_rank: int
    ) -> Basis:
        vectors, coefficients = np.zeros((weight.size, 0)), np.zeros((0, 0))
        total = discarded = 0.0
        compressed = 0
        for block in _batches(snapshots, self.batch):
            total += float(weight.energy(block).sum())
            new = orthonormalize(block, weight.apply, vectors, drop=NOISE_AMPLITUDE)
            vectors = np.hstack([vectors, new])
            coefficients = np.pad(coefficients, ((0, vectors.shape[1] - len(coefficients)), (0, 0)))
            coefficients = np.hstack([coefficients, inner(vectors, weight.apply(block))])
            if coefficients.shape[1] >= GROWTH * compressed + self.batch:
                allowed = EARLY * truncation * total - discarded
                vectors, energies, lost = _compress(
                    vectors, coefficients, allowed, max_rank + self.batch
                )
                coefficients, compressed = np.diag(np.sqrt(energies)), len(energies)
                discarded += lost
        allowed = truncation * total - discarded
        vectors, energies, lost = _compress(vectors, coefficients, allowed, max_rank)
        return Basis(vectors, energies, (discarded + lost) / (total or 1))


def _batches(blocks: Iterable[Array], size: int) -> Iterator[Array]:
    waiting: list[Array] = []
    for block in blocks:
        waiting.append(block)
        if sum(part.shape[1] for part in waiting) >= size:
            batch, waiting = np.hstack(waiting), []
            yield batch
    if sum(part.shape[1] for part in waiting):
        yield np.hstack(waiting)


def _compress(
    vectors: Array, coefficients: Array, allowed: float, max_rank: int
) -> tuple[Array, Array, float]:
    rotation, amplitudes, _ = scipy.linalg.svd(coefficients, full_matrices=False)
    energies = amplitudes**2
    rank = _rank_for(energies, allowed, max_rank)
    return vectors @ rotation[:, :rank], energies[:rank], float(energies[rank:].sum())


def _rank_for(energies: Array, allowed: float, max_rank: int) -> int:
    """The fewest of the descending energies that leave out at most ``allowed``."""
    left_out = np.cumsum(energies[::-1])[::-1]
    significant = energies > NOISE_ENERGY * energies.max(initial=0)
    return min(int(np.sum((left_out > allowed) & significant)), max_rank)
