"""How a result's ``plot`` reaches the report's drawing code: the one import that goes up.

``report`` here stands for that package's door, and loads it, with Matplotlib, on first use. Only a
method named ``plot`` may use it, so no computation depends on a layer above its own.
"""

from typing import TYPE_CHECKING, Any

__all__ = ["Axes", "report"]

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from h2flow import report
else:

    class _Door:
        def __getattr__(self, name: str) -> Any:
            from h2flow import report

            return getattr(report, name)

    Axes, report = Any, _Door()
