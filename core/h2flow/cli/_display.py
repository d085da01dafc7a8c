"""Progress on standard error: a live bar on a terminal, and a few lines in a log."""

import os
import re
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from h2flow._runtime import Counted, Progress, is_under_mpi

HEARTBEAT = 30.0  # Seconds of silence after which a log shows that the run is still alive.
TICK = 0.2  # Seconds between redraws: the bar looks alive, and takes little from the solvers.
SHORTEST_TIMING = 1.0  # Steps that end within so many seconds ran side by side, and give no rate.
#: These run other stages many times over, which are shown as their details until the report.
_ENCLOSING = ("sweep", "study", "placement", "Reynolds range")
#: Messages that always get a line in a log.
_MILESTONE = re.compile(r"reusing|cannot be read|going on|gamma\^2|triangles|tetrahedra|^case ")


def _minutes(seconds: float) -> str:
    return "{}:{:02d}".format(*divmod(round(seconds), 60))


class Log:
    """A ``Progress`` that writes a line for each new stage, each milestone and each long silence.

    Attributes:
        stage: The stage that is running, or "" before the first message.
        messages: The last message of that stage, and of a stage inside it, by their names.
        counts: For the same stages, the first and the last ``Counted`` of the present series of
            steps, each followed by the time at which it came.
    """

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self.clock, self.lock, self.stage = clock, threading.Lock(), ""
        self.start = self.stage_start = self.last_line = clock()
        self.messages: dict[str, str] = {}
        self.counts: dict[str, tuple[Counted, float, Counted, float]] = {}

    def __call__(self, stage: str, message: str) -> None:
        with self.lock:
            now, is_inside = self.clock(), self.stage in _ENCLOSING and stage != "report"
            if is_new := stage != self.stage and not is_inside:
                self.end_stage()
                self.stage, self.stage_start, self.counts = stage, now, {}
            self.messages = {self.stage: self.messages.get(self.stage, ""), stage: message}
            # An MPI rank counts only its own share of the steps, which says little of the whole.
            if isinstance(message, Counted) and not is_under_mpi():
                first, began, last, _ = self.counts.get(stage, (message, now, message, now))
                if message.total != last.total or message.done <= last.done:  # A new series.
                    first, began = message, now
                self.counts[stage] = first, began, message, now
            if is_new or _MILESTONE.search(message):
                self.write(f"{stage}: {message}")

    def status(self) -> tuple[str, Counted | None, str]:
        """What is running, its unfinished count if any, and the time left at the measured rate."""
        text = " > ".join(f"{stage}: {message}" for stage, message in self.messages.items())
        for first, began, last, ended in filter(None, map(self.counts.get, self.messages)):
            if last.done < last.total:
                each = (ended - began) / max(last.done - first.done, 1)
                left = each * (last.total - last.done) - (self.clock() - ended)
                is_known = ended - began >= SHORTEST_TIMING and left >= 1
                return text, last, f"about {_minutes(left)} left" if is_known else ""
        return text or "starting", None, ""

    def tick(self) -> None:
        if self.clock() - self.last_line >= HEARTBEAT - TICK:
            text, _, left = self.status()
            self.write(f"{text} ({left or 'still running'})")

    def write(self, text: str) -> None:
        self.last_line = self.clock()
        say(f"[{_minutes(self.last_line - self.start):>6}] {text}")

    def end_stage(self) -> None:
        """A log needs no line for this: the next one has the time."""

    def close(self) -> None:
        """A log leaves nothing to clear away."""


class Bar(Log):
    """The same as one line that is redrawn. Each finished stage stays above it, with its time."""

    def __init__(self) -> None:
        from rich.console import Console
        from rich.live import Live

        super().__init__()
        # Until it stops, Live prints all that goes to sys.stderr, such as warnings, above the bar.
        console = Console(file=sys.stderr, force_terminal=True, soft_wrap=True)
        self.live = Live(console=console, auto_refresh=False, transient=True, redirect_stdout=False)
        with suppress(OSError):
            self.live.start()
            console.show_cursor()  # A killed or suspended run could not bring it back.

    def tick(self) -> None:
        from rich.progress_bar import ProgressBar
        from rich.table import Column, Table
        from rich.text import Text

        text, count, left = self.status()
        bar = ProgressBar(count.total if count else None, count.done if count else 0, width=12)
        line = Table.grid("", "", Column(ratio=1, no_wrap=True), "", padding=(0, 1), expand=True)
        line.width = self.live.console.width - 3  # The echo of Ctrl-C must not start a new line.
        line.add_row(f"{_minutes(self.clock() - self.stage_start):>6}", bar, Text(text), left)
        self.live.update(line, refresh=True)

    def write(self, text: str) -> None:
        """The next tick shows it."""

    def end_stage(self) -> None:
        if self.stage:
            note = " (saved earlier)" * self.messages[self.stage].startswith("reusing")
            say(f"{_minutes(self.clock() - self.stage_start):>6} {self.stage}{note}")

    def close(self) -> None:
        self.live.stop()


def say(line: str) -> None:
    """One write, so that threads do not mix lines. A lost terminal must not end a long run."""
    with suppress(OSError):
        sys.stderr.write(f"{line}\n")
        sys.stderr.flush()


@contextmanager
def showing_progress() -> Iterator[Progress]:
    """The display that suits standard error. A thread keeps it going during long steps."""
    display = Bar() if sys.stderr.isatty() and os.environ.get("TERM") != "dumb" else Log()
    ended = threading.Event()

    def keep_ticking() -> None:
        while not ended.wait(TICK):
            with display.lock, suppress(OSError):
                display.tick()

    try:
        threading.Thread(target=keep_ticking, daemon=True).start()
        yield display
        display.end_stage()
    finally:
        ended.set()
        with display.lock, suppress(OSError):
            display.close()
