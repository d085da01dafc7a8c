"""One search against one direct design, on the coarse cylinder from the paper's layout."""

import time

import pytest

import h2flow

#: The most direct designs that a search may cost, with all its checks and its final J.
BUDGET = 25


@pytest.fixture(scope="module")
def system():
    system = h2flow.cylinder(reynolds=90, resolution="coarse")
    h2flow.resolvent(system, 1.0)  # Compiles the solver's kernels.
    return system


def cpu_seconds(function, *arguments, **options):
    start = time.process_time()
    return function(*arguments, **options), time.process_time() - start


@pytest.mark.parametrize("problem", ["oe", "fic", "ioc"])
def test_search_against_design(benchmark, system, problem):
    _, design = cpu_seconds(h2flow.design_lqg, system, problem=problem)
    found, search = benchmark.pedantic(
        cpu_seconds, (h2flow.place, system), {"problem": problem}, rounds=1
    )
    summary = found.summary()
    benchmark.extra_info.update(
        designs=search / design,
        evaluations=sum(part["evaluations"] for part in summary["searches"]),
        **{key: summary[key] for key in ("sensors", "actuators", "cost", "improvement")},
    )
    assert summary["search_improvement"] > 0  # That of points also holds the mesh's roughness.
    assert search <= BUDGET * design
