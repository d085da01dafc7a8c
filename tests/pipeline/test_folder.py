"""What a folder of results keeps, reuses and refuses."""

import errno
import os
import random
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import h2flow
from h2flow._pipeline._job import Job, open_job
from h2flow.io._case import read_case
from h2flow.io._folder import Output, open_folder

ITERATIVE = ["--set", "design.method=iterative", "--set", "design.frequencies=5"]
posix = pytest.mark.skipif(os.name != "posix", reason="needs signals and resource limits")


@pytest.fixture
def case(cli):
    cli("init", "matrices")
    return ["matrices.toml", "--out", "out"]


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def gains(folder):
    with np.load(Path(folder, "gains.npz")) as found:
        return np.hstack([found["Kf"], found["Kr"].T])


def stages(folder):
    return sorted(path.name.split("-")[0] for path in Path(folder, "stages").glob("*.npz"))


@pytest.mark.slow
def test_a_new_noise_reuses_the_base_flow_and_leaves_nothing_stale(cli, summary):
    Path("c.toml").write_text('[model]\nkind = "cylinder"\nresolution = 800\nreynolds = 40')
    case = ["c.toml", "--out", "out", "--set", "design.sensor_noise=1"]
    cli("run", *case, "--set", "design.control_penalty=1")
    before, first = contents("out"), stages("out")
    changed = [*case, "--set", "design.sensor_noise=2", "--set", "design.problem=oe"]
    assert 'design.problem was "ioc", and is now "oe"' in cli("run", *changed, status=2).err
    assert contents("out") == before
    progress = cli("run", *changed, "--overwrite").err
    assert "base flow: reusing" in progress and "eigenvalues: reusing" in progress
    assert not {"fic", "ioc"} & summary("out").keys()
    assert stages("out") == [s for s in first if s not in ("optimal_margins", "small_model")]
    cli("assemble", *case, "--set", "sensors.0.at=[3, 0]", "--overwrite")
    assert "oe" not in summary("out") and "design" not in summary("out")["timings"]
    assert not Path("out/gains.npz").exists() and h2flow.load("out").design is None
    assert h2flow.load("out").system.model.sensors[0].at == (3, 0)
    assert stages("out") == ["base_flow", "eigenvalues", "system"]


def test_stages_follow_the_contents_of_files_and_not_their_paths(cli, case):
    cli("run", *case)
    shutil.copytree("matrices", "copy")
    same = ["model.A=copy/A.mtx", "title=Other", "backends.workers=1", "backends.memory=1"]
    assert "design: reusing" in cli("run", *case, *(f"--set={s}" for s in same)).err
    shutil.copy("matrices/M.mtx", "matrices/A.mtx")
    assert "model.A has changed" in cli("modes", *case, status=2).err


def test_a_failed_run_spares_the_results_that_it_would_replace(cli, case):
    cli("run", *case)
    before = gains("out")
    np.save("zero.npy", np.zeros(11))
    cli("run", *case, "--set", "model.B=zero.npy", "--overwrite", status=1)
    np.testing.assert_array_equal(gains("out"), before)
    np.testing.assert_array_equal(h2flow.load("out").design.Kf, before[:, :1])


@pytest.mark.parametrize("name", ["summary.json", "gains.npz"])
def test_files_of_other_programs_are_not_replaced_unasked(cli, case, name):
    Path("out").mkdir()
    Path("out", name).write_text('{"mine": 1}')
    assert "no record" in cli("run", *case, status=2).err
    assert Path("out", name).read_text() == '{"mine": 1}'
    cli("run", *case, "--overwrite")


def test_a_newer_format_is_refused(cli, case):
    Path("out").mkdir()
    Path("out/summary.json").write_text('{"format": 2}')
    assert "newer h2flow" in cli("run", *case, status=2).err


def test_two_runs_cannot_share_a_folder(cli, case):
    with open_folder(Path("out")):
        assert "Another run" in cli("modes", *case, status=2).err
    cli("modes", *case)


def test_the_iteration_limit_keeps_the_work_and_a_higher_one_goes_on(cli, case, summary):
    cli("run", *case, *ITERATIVE, "--set", "design.max_iterations=1", status=1)
    assert summary("out")["oe"]["converged"] is False and not h2flow.load("out").design.converged
    assert stages("out").count("design") > 1
    resumed = cli("run", *case, *ITERATIVE).err
    whole = cli("run", *case, *ITERATIVE, "--out", "whole").err
    assert resumed.count("gamma^2") < whole.count("gamma^2")
    assert summary("out")["oe"]["converged"] and stages("out") == stages("whole")
    np.testing.assert_allclose(gains("out"), gains("whole"), rtol=1e-8)


@pytest.mark.parametrize(
    "damage",
    [lambda data: data[: len(data) // 2], lambda data: data.replace(b"?", b"@")],
    ids=["cut", "changed"],
)
@pytest.mark.parametrize("victims", ["stages/*", "*.*"])
def test_damaged_files_are_made_again(cli, case, summary, damage, victims):
    cli("run", *case)
    before = gains("out")
    for path in Path("out").glob(victims):
        path.write_bytes(damage(path.read_bytes()))
    Path("out/.partial-gains.npz").write_text("half")
    # Damage to a result cannot be told from an edit.
    cli("run", *case, *["--overwrite"] * (victims == "*.*"))
    np.testing.assert_allclose(gains("out"), before, rtol=1e-8)
    np.testing.assert_allclose(h2flow.load("out").design.Kf, before[:, :1], rtol=1e-8)
    assert summary("out")["ioc"]["converged"] and not list(Path("out").rglob(".partial*"))


def test_a_stop_between_any_two_writes_leaves_a_true_summary(tmp_path, monkeypatch, summary):
    def publish(folder, value):
        output = Output(
            {"alpha": value}, {"oe": {f"only{value}": 1}}, {f"{value}.txt": "x", "K": str(value)}
        )
        with open_folder(folder, overwrite=True) as opened:
            opened.publish({"design": output})

    replace = os.replace
    for allowed in range(6):
        folder, budget = tmp_path / str(allowed), iter(range(allowed))
        publish(folder, 1)

        def failing(*paths, budget=budget):
            if next(budget, None) is None:
                raise OSError(errno.ENOSPC, "No space left on device")
            replace(*paths)

        with monkeypatch.context() as patch, pytest.raises(h2flow.ComputationError):
            patch.setattr(os, "replace", failing)
            publish(folder, 2)
        assert summary(folder).get("oe") in (None, {f"only{(folder / 'K').read_text()}": 1})
        publish(folder, 2)
        assert {path.name for path in folder.iterdir()} == {"2.txt", "K", "stages", "summary.json"}
        assert list(summary(folder)["provenance"]) == ["design"]


def test_related_jobs_share_the_model_and_the_factorisations(cli):
    Path("c.toml").write_text('[model]\nkind = "cylinder"\nresolution = 800\nreynolds = 20')
    case = read_case("c.toml")
    with open_job(case, "out") as first:
        store = first.workspace.store
        moved = Job(case.with_overrides({"sensors.0.at": [3, 0]}), first.folder, first)
        assert moved.workspace.store is store and (moved.system.C != first.system.C).any()
        faster = Job(case.with_overrides({"model.reynolds": 30}), first.folder, moved).system
    expected = h2flow.cylinder(30, 800).model.base_flow
    np.testing.assert_allclose(faster.model.base_flow, expected, atol=1e-7)


def start(*arguments, **options):
    command = [sys.executable, "-m", "h2flow", "run", *map(str, arguments)]
    return subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, **options
    )


@posix
def test_a_full_disk_gets_one_message_and_the_run_goes_on_later(cli, case):
    import resource

    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (4000, 4000))

    process = start(*case, "--quiet", preexec_fn=limit)
    _, error = process.communicate()
    assert process.returncode == 1 and error.count("\n") == 1 and "Make room" in error
    assert "eigenvalues: reusing" in cli("run", *case).err


@posix
@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupt_gets_one_message(cli, examples, stop):
    def default():  # A test runner in the background ignores Ctrl-C, and so would its child.
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    process = start(examples / "cylinder.toml", preexec_fn=default)
    process.stderr.readline()
    process.send_signal(stop)
    _, error = process.communicate()
    assert process.returncode == 130 and "Traceback" not in error
    assert error.splitlines()[-1].startswith("h2flow: Interrupted")


def test_running_out_of_memory_gets_one_message(cli, case, monkeypatch):
    monkeypatch.setattr(Job, "system", property(lambda _: np.empty(2**55)))
    assert cli("run", *case, status=1).err.startswith("h2flow: Out of memory")


@posix
@pytest.mark.slow
def test_a_run_killed_at_random_moments_ends_with_the_same_gains(cli, examples, summary):
    case = [examples / "cylinder.toml", "--set=model.resolution=tiny", "--set=design.refine=false"]
    whole = start(*case, "--out", "whole")
    lines = len(whole.communicate()[1].splitlines())
    rng, kills = random.Random(0), 0
    for attempt in range(8):
        process = start(*case, "--out", "killed")
        for _ in range(rng.randint(1, 1 + attempt * lines // 20)):
            process.stderr.readline()
        time.sleep(rng.uniform(0, 0.05))
        process.kill()
        process.communicate()
        kills += process.returncode == -signal.SIGKILL
    assert "reusing" in cli("run", *case, "--out", "killed").err and kills >= 5
    assert np.linalg.norm(gains("killed") - gains("whole")) < 1e-8 * np.linalg.norm(gains("whole"))
    assert len(summary("killed")["oe"]["iterations"]) == len(summary("whole")["oe"]["iterations"])
    assert stages("killed") == stages("whole")
