"""How a long computation tells its caller how far it has got, and what it should know.

A warning is about a result that is nevertheless right. Whatever would make a result wrong is an
error instead.
"""

import inspect
import itertools
import logging
import warnings
from collections.abc import Callable
from decimal import Decimal
from typing import TypeAlias

#: Called as ``progress(stage, message)``, possibly from several threads.
Progress: TypeAlias = Callable[[str, str], None]


def silent(stage: str, message: str) -> None:
    """The ``Progress`` that reports to nobody."""


class Counted(str):
    """A progress message that also says how many of how many similar steps are done."""

    done: int
    total: int


def counted(message: str, done: int, total: int) -> Counted:
    """``message``, marked as coming after ``done`` of ``total`` steps."""
    marked = Counted(message)
    marked.done, marked.total = done, total
    return marked


def tally(progress: Progress, stage: str, total: int) -> Callable[[str], None]:
    """A function for any thread to call after each of ``total`` steps. ``{done}`` is filled in."""
    numbers = itertools.count(1)

    def step(message: str) -> None:
        done = next(numbers)
        progress(stage, counted(message.format(done=done), min(done, total), total))

    return step


def percent(share: float) -> str:
    """A fraction as a percentage to three digits, and never with an exponent."""
    return "under 0.001%" if 0 < abs(share) < 1e-5 else f"{Decimal(f'{100 * share:.3g}'):,f}%"


class H2FlowWarning(UserWarning):
    """The category of h2flow's warnings, for the filters of Python's ``warnings`` module."""


def warn(message: str) -> None:
    """Issue an ``H2FlowWarning`` at the caller's own line, and record it in the log."""
    logging.getLogger("h2flow").warning("%s", message)
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_back and frame.f_globals.get("__name__", "").startswith("h2flow"):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, H2FlowWarning, stacklevel=level)
