"""The first release ignored a D in the user's file."""

import json

import attrs
import numpy as np
import pytest

import h2flow
from h2flow.io import Matrices


def as_released(folder):
    path = folder / "summary.json"
    summary = json.loads(path.read_text())
    for record in summary["provenance"].values():
        for key in ("model.D", "model.Dz", "model.Dd", "lags"):
            record["inputs"].pop(key, None)
    summary["versions"]["h2flow"] = "0.1.0"
    del summary["case_file"]
    path.write_text(json.dumps(summary))


@pytest.mark.parametrize("D", [0.0, 2.0])
def test_its_results_are_out_of_date_only_if_the_file_has_one(D, tmp_path, monkeypatch):
    monkeypatch.setenv("H2FLOW_NO_REPORT", "1")
    np.savez(tmp_path / "plant.npz", A=[[0.1, 1], [0, -1]], B=[0, 1], C=[1, 0], D=[[D]])
    case, out = tmp_path / "case.toml", tmp_path / "out"
    case.write_text('[model]\nkind = "matrices"\nfile = "plant.npz"\n[design]\nsensor_noise = 1')
    with monkeypatch.context() as release:
        release.setattr("h2flow.io._stages.version", lambda _: "0.1.0")
        pose = Matrices.pose
        release.setattr(Matrices, "pose", lambda *given: attrs.evolve(pose(*given), D=None))
        h2flow.run(case, out)
    as_released(out)
    if D:
        with pytest.raises(h2flow.InputError, match="another version built it"):
            h2flow.run(case, out)
    assert (h2flow.run(case, out, overwrite=bool(D)).system.D is not None) == bool(D)
