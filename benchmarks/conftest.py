"""Prints the backends' times, for docs/performance.md, after test_backends.py."""

import pytest

_rows = []


@pytest.fixture
def row():
    """Record ``row(task, backend, seconds, note)``. A task's first row is its yardstick."""
    return lambda *cells: _rows.append(cells)


def pytest_terminal_summary(terminalreporter):
    if not _rows:
        return
    write = terminalreporter.write_line
    write("\n| Task | Backend | Seconds | Speed-up | Also |\n|---|---|--:|--:|---|")
    for task in dict.fromkeys(task for task, *_ in _rows):
        own = [cells for other, *cells in _rows if other == task]
        for index, (backend, seconds, note) in enumerate(own):
            cells = "" if index else task, backend, f"{seconds:.3g}", f"{own[0][1] / seconds:.2f}"
            write(f"| {' | '.join(cells)} | {note} |")
