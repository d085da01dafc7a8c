"""A case that OpenFOAM solves here. Run by `make test-openfoam`."""

import os

import pytest

from support.openfoam import solve_square

pytestmark = [
    pytest.mark.openfoam,
    pytest.mark.skipif("H2FLOW_OPENFOAM" not in os.environ, reason="run `make test-openfoam`"),
]
CASE = """
[model]
kind = "flow"
mesh = "square"
reynolds = 40
[model.boundaries]
inlet = { type = "inflow", velocity = [1, 0] }
outlet = "outflow"
walls = "slip"
body = "wall"
"""


def test_its_case_gives_the_mesh_and_the_flow_past_a_square(cli, summary, tmp_path):
    solve_square(tmp_path / "square", 40)
    (tmp_path / "case.toml").write_text(CASE)
    cli("modes", "case.toml", "--out", "ours")
    cli("modes", "case.toml", "--out", "theirs", "--set", "model.base_flow=square")
    ours, theirs = (complex(*summary(name)["eigenvalues"][0]) for name in ("ours", "theirs"))
    assert ours.imag > 0.5  # The mode that sheds vortices a little above this Reynolds number.
    assert ours != theirs and abs(theirs - ours) < 0.03 * abs(ours), (ours, theirs)
