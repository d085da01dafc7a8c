"""A solver may borrow the cores that no task uses, and no others."""

import threading

import pytest

from h2flow._runtime import Team, _idle
from h2flow.runtime import on_idle_cores


@pytest.fixture(autouse=True)
def _three_cores(monkeypatch):
    monkeypatch.setattr(_idle, "_cores", _idle._Cores(3))


def shares(most=10):
    seen = []
    on_idle_cores(lambda *share: seen.append(share), most)
    return sorted(seen)


def test_a_lone_thread_gets_every_core_that_it_can_use():
    assert shares() == [(0, 3), (1, 3), (2, 3)]
    assert shares(2) == [(0, 2), (1, 2)]


def test_tasks_that_fill_the_cores_get_no_more():
    together = threading.Barrier(3)

    def task(_):
        together.wait()
        found = shares()
        together.wait()
        return found

    assert Team(3).map(task, range(3)) == [[(0, 1)]] * 3
    assert len(shares()) == 3


def test_a_helpers_error_is_raised_and_its_core_returned():
    with pytest.raises(ZeroDivisionError):
        on_idle_cores(lambda share, _: 1 / (share - 2), 3)
    assert len(shares()) == 3
