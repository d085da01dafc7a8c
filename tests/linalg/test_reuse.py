"""Work that is done once and shared must give the results of doing it anew."""

import platform
import subprocess
import sys

import numpy as np
import pytest
from scipy.sparse.linalg import spsolve

import h2flow
from h2flow.linalg import ShiftPool, Workspace, _shifts
from support.dense import relative
from support.systems import small_cylinder, small_cylinder_dense


@pytest.mark.slow
def test_a_krylov_basis_that_all_passes_share_gives_the_dense_gain():
    options = {"modes": 1, "max_frequency": 2, "frequencies": 7, "tolerance": 0.1}
    levels = {"sensor_noise": 0.1, "control_penalty": 0.1}
    design = h2flow.design_lqg(small_cylinder(), method="iterative", **options, **levels)
    assert len(design.oe.iterations) > 1
    direct = h2flow.design_lqg(small_cylinder(), **levels)
    assert relative(design.Kf, small_cylinder_dense().Kf(0.1)) < 1e-6
    assert relative(design.Kr, direct.Kr) < 1e-6


def test_another_reynolds_number_or_mesh_gets_factors_of_its_own():
    system = small_cylinder()
    workspace = Workspace.create(system)
    workspace.dynamics.at(1j)(system.B)
    for other in (system.model.at_reynolds(60), h2flow.cylinder(resolution=1500)):
        found = workspace.with_system(other).dynamics.solve_open(1j, other.B)
        assert relative(found, spsolve((other.A - 1j * other.E).tocsc(), other.B)) < 1e-9


def test_dearer_steps_take_a_new_shift_sooner():
    dynamics, modes = Workspace.create(small_cylinder()).dynamics, np.array([-8.0 + 0j])
    waited = []
    for cost in (1, 4):
        plan = ShiftPool(dynamics, [1], step_cost=cost).plan(modes, np.ones(1), 100)
        assert plan[-1] == pytest.approx(8, rel=0.1)
        waited.append(plan.count(1))
    assert waited[1] < waited[0] / 4


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="a setting of glibc")
def test_the_command_reuses_the_memory_of_its_temporaries():
    script = """
import resource, numpy as np
from h2flow._runtime._command import keep_freed_memory
keep_freed_memory()
block, faults = np.ones(2**18), []
for _ in range(20):
    temporaries = [block + 1 for _ in range(4)]
    del temporaries
    faults.append(resource.getrusage(resource.RUSAGE_SELF).ru_minflt)
print(faults[-1] - faults[1])
"""
    printed = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True).stdout
    assert int(printed) < 512  # The pages of one temporary, of the 72 that were made.


@pytest.mark.slow
def test_a_run_keeps_to_the_shifts_that_fit_and_gives_the_same_gain(monkeypatch):
    system = h2flow.cylinder(resolution=11_000)
    short = h2flow.Backends(memory=7 * Workspace.create(system).store.factor_bytes / 1e9)

    def designed(backends):
        design = h2flow.design_lqg(system, problem="oe", backends=backends)
        counts = design._workspace.store.statistics
        return design.Kf, counts["real"] + counts["complex"]

    (ample, _), (gain, planned) = designed(None), designed(short)
    assert relative(gain, ample) < 1e-6
    monkeypatch.setattr(_shifts, "PLANNED_SIZE", np.inf)
    assert planned < designed(short)[1] / 2


def test_too_small_a_budget_is_warned_of_and_changes_no_gain():
    system = h2flow.ginzburg_landau(elements=40)
    with pytest.warns(h2flow.H2FlowWarning, match="A larger backends.memory would be faster"):
        short = h2flow.design_lqg(system, problem="oe", backends=h2flow.Backends(memory=1e-6))
    assert relative(short.Kf, h2flow.design_lqg(system, problem="oe").Kf) < 1e-6
