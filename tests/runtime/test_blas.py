"""BLAS runs one thread in each of h2flow's, and has its own number back afterwards."""

import threading

import pytest
from threadpoolctl import LibController, ThreadpoolController, threadpool_info, threadpool_limits

from h2flow._runtime import Resources, Team, _threads
from h2flow.runtime import on_idle_cores


class PerThread(LibController):
    """A limit like MKL's, which is not among the wheels that the tests install."""

    user_api, internal_api, prefix, filepath = "blas", "per-thread", "", ""

    def __init__(self):
        self.own = threading.local()

    def get_num_threads(self):
        return getattr(self.own, "limit", 6)

    def set_num_threads(self, count):
        self.own.limit = count

    def get_version(self):
        return None

    def info(self, **_):
        return {"user_api": "blas", "num_threads": self.get_num_threads()}


def in_workers(look):
    return Team(3).map(lambda _: look(), range(6))


def in_helpers(look):
    seen = []
    with Resources.granted(3).in_use():
        on_idle_cores(lambda *_: seen.append(look()), 3)
    return seen


@pytest.mark.parametrize("spread", [in_workers, in_helpers])
def test_a_limit_for_each_thread(spread, monkeypatch):
    library, libraries = PerThread(), ThreadpoolController().select(user_api="none")
    libraries.lib_controllers.append(library)
    monkeypatch.setattr(_threads, "loaded_libraries", lambda: libraries)
    seen = spread(library.get_num_threads)
    assert len(seen) >= 3 and set(seen) == {1}
    assert library.get_num_threads() == 6


@pytest.mark.parametrize("spread", [in_workers, in_helpers])
def test_the_installed_libraries(spread):
    def limits():
        return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}

    _threads.loaded_libraries.cache_clear()
    _threads.loaded_libraries()
    with threadpool_limits(2, "blas"):
        before = limits()
        assert set().union(*spread(limits)) <= {1}
        assert limits() == before
