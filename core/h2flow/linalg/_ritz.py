"""Eigenvalue estimates that an ADI run gets for free, from short sketches of its own iterates."""

import numpy as np
from attrs import frozen
from scipy import sparse

from h2flow._runtime import Array
from h2flow.system import adjoint, multiply, real_span

SKETCH_LENGTH = 640  # Longer sketches keep the angles of more vectors, but estimates cost more.
OVERSAMPLING = 3  # A sketch keeps the angles among vectors if it has this many entries for each.
INDEPENDENT = 1e-7  # Weaker directions of the iterates would magnify the rounding in their images.
DISTINCT = 1e-10  # Ritz vectors that are more nearly parallel than this share their energy.


@frozen(eq=False)
class Ritz:
    """Estimated eigenvalues, their residuals, and a given vector's energy along each."""

    values: Array
    residuals: Array
    energies: Array


class Sketch:
    """ADI iterates z and their images ``E^-1 F z``, each shortened by a random projection.

    The iterates span a rational Krylov space, and the projection nearly keeps angles. So a
    Rayleigh-Ritz step on these sketches estimates eigenvalues, at a cost that does not depend on
    the size of the system. Calling the object on a block gives its sketch.

    Attributes:
        capacity: The most vectors whose angles are kept well. Short vectors are not shortened, so
            there it is only a bound on the work.
    """

    def __init__(self, scale: Array, columns: int, is_real: bool) -> None:
        rng = np.random.default_rng(0)
        size, length = len(scale), SKETCH_LENGTH
        rows = rng.integers(length, size=size) if size > length else np.arange(size)
        entries = scale[:, 0] * rng.choice([-1.0, 1.0], size)
        shape = (min(size, length), size)
        self._hash = sparse.csc_array((entries, rows, np.arange(size + 1)), shape=shape)
        # All columns see the same shifts, so one mixture of them shows every mode.
        self._mix = rng.choice([-1.0, 1.0], (columns, 1)) * rng.uniform(0.5, 1.5, (columns, 1))
        self.capacity = length // OVERSAMPLING if size > length else 2 * size
        self._is_real = is_real
        self._vectors: list[Array] = []
        self._images: list[Array] = []

    def __call__(self, block: Array) -> Array:
        return multiply(self._hash, multiply(block, self._mix))

    def __len__(self) -> int:
        return len(self._vectors)

    def add(self, vector: Array, image: Array) -> None:
        if self._is_real:
            vector, image = real_span(vector), real_span(image)
        for z, Fz in zip(vector.T, image.T, strict=True):
            if length := np.linalg.norm(z):
                self._vectors.append(z / length)
                self._images.append(Fz / length)

    def ritz(self, target: Array, window: int) -> Ritz:
        """The Ritz values of the last ``window`` vectors, with their shares in ``target``."""
        vectors, images = (np.array(kept[-window:]).T for kept in (self._vectors, self._images))
        basis, sizes, rotation = np.linalg.svd(vectors, full_matrices=False)
        rank = int(np.sum(sizes > INDEPENDENT * sizes[0]))
        basis, images = basis[:, :rank], images @ (adjoint(rotation[:rank]) / sizes[:rank])
        small = adjoint(basis) @ images
        values, modes = np.linalg.eig(small)
        residuals = np.linalg.norm(multiply(images - basis @ small, modes), axis=0)
        shares = np.linalg.lstsq(modes, adjoint(basis) @ target, rcond=DISTINCT)[0][:, 0]
        energies = np.abs(shares / (np.abs(shares).max() or 1)) ** 2
        return Ritz(values.astype(complex), residuals, energies)
