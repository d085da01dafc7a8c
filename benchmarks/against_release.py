"""Time, memory, counts and answers, beside those of a release: the table of docs/performance.md.

The two versions take turns, and each job has a process of its own. Use an idle machine.
The counts are of factorisations of A - sE and of the columns solved with them. They do not depend
on the machine. A difference is relative, and the largest among the gains, loops or frequencies.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from jobs import distance, load, save

HERE = Path(__file__).resolve().parent
EXAMPLES = HERE.parent / "examples"
RELEASE = "dc005e9"
RANK = 40  # Of the disturbance, in the comparison with pyMOR.
DIRECT, ROUGH = "design.method=direct", ("evaluation.tolerance=0.1", "evaluation.spectra=false")

#: For each run: its case, its settings, and those that --small adds. Mesh files stay as they are.
TINY = ("model.resolution=tiny",)
RUNS = {
    "run": (EXAMPLES / "cylinder.toml", ("model.resolution=paper", DIRECT), TINY),
    "demo": (EXAMPLES / "cylinder.toml", (), TINY),
    "modes": (EXAMPLES / "cylinder.toml", ("design.modes=6", DIRECT), TINY),
    "amplifier": (EXAMPLES / "amplifier.toml", (), ("model.reynolds=50", *ROUGH)),
    "cavity-jet": (
        EXAMPLES / "cavity-jet.toml",
        ("evaluation.tolerance=0.005",),
        ("model.reynolds=500", *ROUGH),
    ),
    "sphere": (
        EXAMPLES / "sphere.toml",
        ("model.resolution=50000",),
        ("model.resolution=6000", "model.reynolds=100"),
    ),
    "jets": (EXAMPLES / "jets.toml", ROUGH, ("model.resolution=9000", "model.wall_spacing=0.04")),
}


class Version:
    """Runs jobs with one version of h2flow, and keeps their results in its folder."""

    def __init__(self, folder, environment=None):
        self.folder, self._environment = folder, environment
        folder.mkdir(parents=True, exist_ok=True)

    def ask(self, job, *arguments, limit=None):
        """The answer of a function in jobs.py. After ``limit`` seconds it is stopped."""
        letter = self.folder / "job.pickle"
        save(letter, (job, arguments))
        words, start = [sys.executable, HERE / "jobs.py", letter], time.perf_counter()
        with subprocess.Popen(words, env=self._environment, stdout=subprocess.DEVNULL) as process:
            try:
                if process.wait(limit):
                    raise subprocess.CalledProcessError(process.returncode, job)
            except subprocess.TimeoutExpired:
                process.terminate()
                process.wait()
                return load(letter) | {"seconds": limit, "is_stopped": True}
        return {"seconds": time.perf_counter() - start} | load(letter)

    def once(self, name, job, *arguments, limit=None, begin_with=None):
        """The kept answer, if there is one. Otherwise the job starts with a new folder ``name``."""
        kept, out = self.folder / f"{name}.pickle", self.folder / name
        if kept.exists():
            answer = load(kept)
            if not answer.get("is_stopped") or (limit and limit <= answer["seconds"]):
                return answer
        shutil.rmtree(out, ignore_errors=True)
        if begin_with:
            shutil.copytree(begin_with, out)
        save(kept, answer := self.ask(job, *arguments, limit=limit))
        return answer


class Bench:
    """Each row's method returns the other program's answer, today's, and how far they differ."""

    def __init__(self, folder, is_small, limit):
        self._is_small, self._limit = is_small, limit
        site, folder = folder / RELEASE, folder / ("small" if is_small else "full")
        if not site.exists():
            _install(site)
        shutil.rmtree(folder / "today", ignore_errors=True)
        self._then = Version(folder / "release", os.environ | {"PYTHONPATH": str(site)})
        self._now = Version(folder / "today")
        self._then.ask("compile_kernels", False)
        self._now.ask("compile_kernels", True)

    def _size(self, resolution):
        return "tiny" if self._is_small else resolution

    def _both(self, name, job, *arguments, compared):
        then = self._then.once(name, job, *arguments, limit=self._limit)
        now = self._now.once(name, job, *arguments)
        return then, now, "" if then.get("is_stopped") else _distances(then, now, compared)

    def _run(self, version, name, limit=None):
        case, settings, small = RUNS[name]
        chosen = dict(setting.split("=") for setting in settings + small * self._is_small)
        words = [word for key, value in chosen.items() for word in ("--set", f"{key}={value}")]
        out = version.folder / name
        return version.once(name, "command", "run", case, "--out", out, *words, limit=limit)

    def run(self, name):
        then, now = self._run(self._then, name, self._limit), self._run(self._now, name)
        if then.get("is_stopped"):
            return then, now, ""
        folders = self._then.folder / name, self._now.folder / name
        return then, now, self._now.ask("differences", *folders)["text"]

    def gains(self, name, resolution, is_symmetric=True):
        path = self._then.folder / f"{resolution}.matrices"
        self._then.once(f"assemble-{resolution}", "assemble", self._size(resolution), path)
        return self._both(name, "gains", path, is_symmetric, compared=("Kf", "Kr"))

    def export(self, name, *flags):
        """Each export starts from a copy of the run, so that it finds no stage of another."""
        answers, orders = [], []
        for version, limit in ((self._then, self._limit), (self._now, None)):
            self._run(version, "run")
            out, how = version.folder / name, {"limit": limit, "begin_with": version.folder / "run"}
            answers.append(version.once(name, "command", "export", out, *flags, **how))
            if not answers[-1].get("is_stopped"):
                orders.append(json.loads((out / "summary.json").read_text())["controller"]["order"])
        return *answers, f"order {' and '.join(map(str, orders))}"

    def placement(self, name):
        return self._both(name, "placement", self._size("coarse"), compared=("J",))

    def steps(self, name):
        """Both versions take the release's flow, controller and start."""
        folder, path = self._then.folder / "jets", self._then.folder / "jets.start"
        self._run(self._then, "jets")
        self._then.once("shedding", "shedding", folder, path)
        count = 100 if self._is_small else 1000
        return self._both(name, "steps", folder, path, count, compared=("energy", "q"))

    def pymor(self, name, with_our_factors):
        path = self._now.folder / "factored.matrices"
        self._now.once("factored", "pymor_jobs.factored", self._size("coarse"), RANK, path)
        theirs = self._now.ask("pymor_jobs.theirs", path, with_our_factors)
        ours = self._now.ask("pymor_jobs.ours", path)
        return theirs, ours, _distances(theirs, ours, ["Kf"])


#: By name: the job, the method that measures it, and that method's further arguments.
ROWS = {
    "run": ("`h2flow run`, direct, at `paper`", Bench.run),
    "gains": ("Its exact gains", Bench.gains, "paper"),
    "asymmetric": ("The same without the mirror symmetry", Bench.gains, "paper", False),
    "export": ("Its export, without the Reynolds range", Bench.export, "--no-reynolds-range"),
    "range": ("Its export, with the Reynolds range", Bench.export),
    "demo": ("The demo", Bench.run),
    "modes": ("`h2flow run`, direct, at `coarse`, with k = 6", Bench.run),
    "placement": ("The IOC placement", Bench.placement),
    "amplifier": ("`h2flow run` of the step as an amplifier", Bench.run),
    "cavity-jet": ("`h2flow run` of `cavity-jet`, at the default tolerance", Bench.run),
    "steps": ("1,000 nonlinear steps of `jets`, under control", Bench.steps),
    "sphere": ("`h2flow run` of the sphere, at 50,000 unknowns", Bench.run),
    "pymor": (f"The estimator at rank {RANK}, beside pyMOR's RADI", Bench.pymor, False),
    "plugged": ("The same, with h2flow's factorisation in pyMOR", Bench.pymor, True),
    "million": ("Exact gains at a million unknowns", Bench.gains, 1_000_000),
}
ON_REQUEST = ("million",)  # It takes 20 GB.


def _install(site):
    with tempfile.TemporaryDirectory() as folder:
        archive = Path(folder) / "h2flow.tar.gz"
        git = ["git", "archive", "--prefix=h2flow/", "-o", archive, RELEASE]
        subprocess.run(git, cwd=HERE.parent, check=True)
        pip = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--target", site]
        subprocess.run([*pip, archive], check=True)


def _distances(then, now, keys):
    return ", ".join(f"{key} {distance(then[key], now[key]):.1e}" for key in keys)


def _cells(then, now):
    """A job that was stopped gives only bounds."""
    over, under = ("> ", "< ") if then.get("is_stopped") else ("", "")
    for key, unit, form in (("seconds", 1, "{:.1f} s"), ("bytes", 1e9, "{:.2f} GB")):
        yield f"{over}{form.format(then[key] / unit)}, {form.format(now[key] / unit)}"
        yield f"{under}{now[key] / then[key]:.2f}"
    for keys in (("real", "complex"), ("columns",)):
        old, new = (
            f"{sum(each['counts'][key] for key in keys):,}" if "counts" in each else "-"
            for each in (then, now)
        )
        yield f"{over * ('counts' in then)}{old}; {new}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    names = f"{', '.join(ROWS)} (default: all but {', '.join(ON_REQUEST)})"
    parser.add_argument("rows", nargs="*", metavar="ROW", help=names)
    keep = "keep the results here, and reuse those of the release that it holds"
    parser.add_argument("--keep", type=Path, metavar="DIR", help=keep)
    parser.add_argument("--small", action="store_true", help="a smoke test, on tiny problems")
    limit = "stop a job of the release after this many seconds (default: %(default)s)"
    parser.add_argument("--limit", type=float, default=1200, metavar="S", help=limit)
    given = parser.parse_args()
    if unknown := [name for name in given.rows if name not in ROWS]:
        parser.error(f"no row is named {unknown[0]}")

    with tempfile.TemporaryDirectory() as temporary:
        bench, failed = (
            Bench((given.keep or Path(temporary)).resolve(), given.small, given.limit),
            [],
        )
        print(f"Each pair is that of {RELEASE} (or pyMOR), and then today's.\n")
        print(
            "| Job | Time | Ratio | Peak memory | Ratio | Factorisations | Columns | Differences |"
        )
        print("|---|--:|--:|--:|--:|--:|--:|---|", flush=True)
        for name in given.rows or [name for name in ROWS if name not in ON_REQUEST]:
            label, measure, *arguments = ROWS[name]
            try:
                then, now, differences = measure(bench, name, *arguments)
            except subprocess.CalledProcessError as error:
                failed.append(name)
                print(f"| {label} | {error} |", flush=True)
            else:
                print(f"| {label} | {' | '.join(_cells(then, now))} | {differences} |", flush=True)
    if failed:
        sys.exit(f"These rows failed: {', '.join(failed)}.")


if __name__ == "__main__":
    main()
