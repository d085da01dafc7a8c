"""Saves results on divided rows, and what was whole meanwhile.

Arguments: a folder, the backends as JSON, a function of ``support.ranks``, and its systems.
"""

import json
import sys
import traceback
from pathlib import Path

import numpy as np

import h2flow
from h2flow.linalg import Divided, Division

sys.path.insert(0, str(Path(__file__).parents[2]))
from support import ranks

folder, choices, task, *systems = sys.argv[1:]
widths = {}  # By what happened and in which file: the most columns.


def note(what, array, division):
    if len(division) > 1000:
        files = (Path(frame.f_code.co_filename).stem for frame, _ in traceback.walk_stack(None))
        place = next(name for name in files if name not in ("_divided", "_blocks", "divided_rows"))
        key = f"{what} in {place}"
        widths[key] = max(widths.get(key, 0), np.size(array) // len(division))


def gather(self, dtype=None, copy=None, own=Divided.__array__):
    note("gathered", self, self.division)
    return own(self, dtype, copy)


def part(self, array, axis=0, take=Division.part):
    if not isinstance(array, Divided):
        note("whole", array, self)
    return take(self, array, axis)


Divided.__array__, Division.part = gather, part

with h2flow.all_ranks() as rank:
    backends = h2flow.Backends(linear_solver="petsc", **json.loads(choices))
    for name in systems:
        found = getattr(ranks, task)(getattr(ranks, name)(backends), backends)
        assert not any(isinstance(value, Divided) for value in found.values())
        np.savez(Path(folder, f"{name}-{rank}.npz"), **found)
Path(folder, f"widths-{rank}.json").write_text(json.dumps(widths))
