"""What the tests of the readers of grids share."""

import re

import pytest


@pytest.fixture
def in_process(monkeypatch):
    """Runs VTK here. A process of its own, as for a file that may be damaged, takes a second."""
    monkeypatch.setattr(
        "h2flow.mesh._readers._grids.isolated", lambda read, *arguments, **_: read(*arguments)
    )


def mutated(content, rng):
    start = int(rng.integers(len(content)))
    choice = rng.integers(4)
    if choice == 0:
        return content[:start] + rng.bytes(1) + content[start + 1 :]
    if choice == 1:
        return content[:start] + content[start + int(rng.integers(1, 60)) :]
    if choice == 2:
        return content[:start] + rng.choice([b"\xff", b"\x7f", b"\1"]) * 4 + content[start + 4 :]
    numbers = list(re.finditer(rb"\d+", content))
    # Squaring favours the front, where the counts are.
    number = numbers[int(rng.random() ** 2 * len(numbers))]
    other = rng.choice([b"0", b"-1", b"3", b"1e400", b"nan", b"1.5", b"4000000", b"9" * 25])
    return content[: number.start()] + other + content[number.end() :]
