"""The package loads its parts on first use, and the commands that compute nothing load none."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import h2flow
from h2flow._files import copy_example, example_names
from h2flow.cli import main
from h2flow.io._case import read_case
from h2flow.io._schema import unparse
from h2flow.simulation._options import PROBLEMS
from h2flow.synthesis._specifications import TOLERANCE

LIGHT = """
import contextlib, io, sys
from h2flow.cli._main import COMMANDS, main

for words in ["--help", "--version", "init channel", *(f"{name} --help" for name in COMMANDS)]:
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        try:
            status = main(words.split())
        except SystemExit as end:
            status = end.code
    assert status == 0 and printed.getvalue(), words
print({"scipy", "numba", "matplotlib", "control", "h5py", "rich"} & set(sys.modules))

import h2flow
assert set(h2flow.__all__) <= set(dir(h2flow))
print(h2flow.linalg.__name__, h2flow.system.__name__, h2flow.registry.Backends is h2flow.Backends)
"""


def test_help_version_and_init_load_no_heavy_library(tmp_path):
    output = subprocess.check_output([sys.executable, "-c", LIGHT], cwd=tmp_path, text=True)
    assert output.splitlines() == ["set()", "h2flow.linalg h2flow.system True"]


def test_the_lazy_names_are_the_public_ones():
    stub = ast.parse(Path(h2flow.__file__).with_suffix(".pyi").read_text(encoding="utf-8"))
    assert sorted(ast.literal_eval(stub.body[-1].value)) == sorted(h2flow.__all__)
    assert all(callable(getattr(h2flow, name)) for name in h2flow.__all__)
    with pytest.raises(AttributeError, match="desing_lqg"):
        _ = h2flow.desing_lqg


@pytest.mark.parametrize(
    ("command", "text"),
    [("export", f"of it (default: {TOLERANCE})"), ("simulate", " | ".join(PROBLEMS))],
)
def test_the_help_repeats_what_it_cannot_import(command, text, capsys):
    with pytest.raises(SystemExit):
        main([command, "--help"])
    assert text in " ".join(capsys.readouterr().out.split())


@pytest.mark.parametrize("name", example_names())
def test_init_copies_every_file_that_the_case_reads(name, tmp_path):
    _, (case, *others) = copy_example(name, tmp_path)
    sources = []
    unparse(read_case(case), sources.append)
    assert {source.path.resolve() for source in sources} == {path.resolve() for path in others}
