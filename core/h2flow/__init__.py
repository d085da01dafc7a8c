"""H2-optimal estimators and controllers for large linearised flows.

The public interface is what this module lists in ``__all__``. For backend authors, so is what
``h2flow.interfaces``, ``h2flow.linalg``, ``h2flow.runtime`` and ``h2flow.testing`` list there.
Every other module, and every name with a leading underscore, is private.
"""

import logging

import lazy_loader

from h2flow import _ulimit  # noqa: F401  (it must act before NumPy is loaded)

# Each name in __init__.pyi loads on first use: SciPy takes longer to import than `--help` may.
__getattr__, __dir__, _names = lazy_loader.attach_stub(__name__, __file__)
_UNLISTED = {"__version__", "interfaces", "linalg", "registry", "runtime", "system", "testing"}
__all__ = [name for name in _names if name not in _UNLISTED]

# Without a handler, logging would print each warning a second time.
logging.getLogger("h2flow").addHandler(logging.NullHandler())
