"""Stored names belong to the table of records, and not to the classes of the day."""

import json
from pathlib import Path

import attrs
import numpy as np
import pytest

from h2flow.analysis._eigen import Spectrum
from h2flow.io import _records
from h2flow.io._records import RECORDS
from h2flow.io._stages import pack, unpack

FILES = sorted((Path(__file__).parent / "data").glob("*-records.json"))
RELEASED = [record for path in FILES for record in json.loads(path.read_text())]
UNSTORED = {"Design": {"system", "workspace"}, "Placement": {"system"}}
UNSTORED |= {name: {"system"} for name in ("Spectrum", "Resolvent", "Evaluation")}
UNSTORED |= {name: {"system"} for name in ("EigenvalueSensitivity", "Onset", "Growth")}
UNSTORED |= {"Reduction": {"response", "others"}}  # They only save later stages some work.
# Only a model's system has these, and that is stored as its model.
UNSTORED |= {"Weight": {"exact_root"}}
# These are rebuilt from the bare plant and the correlation time.
UNSTORED |= {"System": {"bare", "filter_states", "correlation_time"}}


@pytest.mark.parametrize(("name", "keys"), RELEASED, ids=lambda v: str(v)[:20])
def test_each_record_of_a_release_has_one_row_that_can_build_it(name, keys):
    ((cls, attributes),) = (
        (cls, attributes)
        for cls, (stored, attributes) in RECORDS.items()
        if stored == name and set(keys) <= attributes.keys()
    )
    for key in attributes.keys() - keys:
        assert attrs.fields_dict(cls)[attributes[key]].default is not attrs.NOTHING, key


@pytest.mark.parametrize("cls", RECORDS, ids=lambda cls: cls.__name__)
def test_every_field_is_stored(cls):
    name, attributes = RECORDS[cls]
    unstored = UNSTORED.get(name, set())
    wanted = [f.name for f in attrs.fields(cls) if f.init and f.alias not in unstored]
    assert sorted(attributes.values()) == sorted(wanted)


def test_renaming_a_class_and_a_private_field_changes_only_its_row(monkeypatch):
    @attrs.frozen
    class Modes:
        values: np.ndarray
        vectors: np.ndarray
        unstable: int
        confirmed: int | None
        _searched_at: tuple

    written = pack(Spectrum(values=np.ones(2), vectors=np.eye(2), unstable=2, shifts=(1.0, 2j)))
    name, attributes = RECORDS[Spectrum]
    rows = {cls: row for cls, row in RECORDS.items() if cls is not Spectrum}
    rows[Modes] = name, attributes | {"shifts": "_searched_at"}
    monkeypatch.setattr(_records, "RECORDS", rows)

    modes = unpack(written)
    assert type(modes) is Modes and modes._searched_at == (1.0, 2j)
    np.testing.assert_equal(pack(modes), written)
