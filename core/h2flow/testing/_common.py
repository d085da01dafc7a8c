"""The assertions that the checks share."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
from scipy import sparse

from h2flow import registry
from h2flow._runtime import Array, Sparse
from h2flow.interfaces import Backend, LinearSolver


def backend_of(kind: str, choice: Any) -> Any:
    backend = registry.create(kind, choice) if isinstance(choice, str) else choice
    interface = registry.INTERFACES[kind]
    require(isinstance(backend, interface), f"{backend!r} must be a {interface.__name__}")
    return backend


def require(condition: Any, promise: str) -> None:
    """Unlike ``assert``, this still holds under ``python -O``."""
    if not condition:
        raise AssertionError(promise)


def require_close(found: Any, expected: Any, tolerance: float, what: str) -> None:
    """Equal in shape, and in value relative to the whole of what is expected."""
    found, expected = np.asarray(found), np.asarray(expected)
    require(found.shape == expected.shape, f"{what}: shape {found.shape}, not {expected.shape}")
    error = np.linalg.norm(found - expected) / (np.linalg.norm(expected) or 1)
    require(error <= tolerance, f"{what}: relative error {error:.1e}, above {tolerance:.1e}")


@contextmanager
def case(name: str, *inputs: Any) -> Iterator[None]:
    """Name the problem in any failure, and see that the backend leaves its inputs alone."""
    arrays = [
        part
        for item in inputs
        if item is not None
        for part in ((item.data, item.indices, item.indptr) if sparse.issparse(item) else (item,))
    ]
    copies = [np.array(array) for array in arrays]
    try:
        yield
        require(all(map(np.array_equal, arrays, copies)), "the inputs must not be changed")
    except AssertionError as error:
        raise AssertionError(f"With {name}: {error}") from None
    except Exception as error:
        error.add_note(f"With {name}.")
        raise


@contextmanager
def raises(kind: type[Exception]) -> Iterator[None]:
    with suppress(kind):
        yield
        raise AssertionError(f"{kind.__name__} must be raised")


def check_threads(backend: Backend, compute: Callable[[int], Array], tolerance: float) -> None:
    """Unless the backend says otherwise, calls at the same time give what calls in turn do."""
    is_shared = isinstance(backend, LinearSolver) and backend.sharing_ranks > 1
    if backend.thread_safe and not is_shared:
        with case("several threads, as thread_safe allows"), ThreadPoolExecutor(3) as pool:
            for index, found in enumerate(list(pool.map(compute, range(3)))):
                require_close(found, compute(index), tolerance, "the answer")


def unitary(rng: np.random.Generator, rows: int, columns: int, *, real: bool = False) -> Array:
    block = rng.standard_normal((rows, columns))
    return np.linalg.qr(block if real else block + 1j * rng.standard_normal(block.shape))[0]


def mass_matrix(size: int) -> Sparse:
    """Symmetric, positive definite, and far from a multiple of the identity."""
    scale = sparse.diags_array(np.linspace(1, 3, size))
    stencil = sparse.diags_array([1.0, 4.0, 1.0], offsets=[-1, 0, 1], shape=(size, size))
    return sparse.csr_array(scale @ stencil @ scale / 20)
