"""Warnings: things that the user should know about a result that is nevertheless right.

Whatever would make a result wrong is an error instead.
"""

import inspect
import logging
import warnings


class H2FlowWarning(UserWarning):
    """The category of h2flow's warnings, for the filters of Python's ``warnings`` module."""


def warn(message: str) -> None:
    """Issue an ``H2FlowWarning`` at the caller's own line, and record it in the log."""
    logging.getLogger("h2flow").warning("%s", message)
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_back and frame.f_globals.get("__name__", "").startswith("h2flow"):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, H2FlowWarning, stacklevel=level)
