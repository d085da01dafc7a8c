"""Errors carry the key and the file that they blame, through every restatement."""

import pickle
from pathlib import Path

import pytest

from h2flow import ComputationError, InputError
from h2flow._runtime import check_count, in_file, in_table, renaming, restating, under_key
from h2flow._runtime._errors import DiskError, UnwritableError

CASE = Path("case.toml")


def test_a_key_gains_its_table_and_its_file_once():
    with (
        pytest.raises(InputError) as caught,
        restating(in_file, CASE),
        restating(in_file, CASE),
        restating(in_table, "export"),
    ):
        check_count("order", 0, 1)
    error = pickle.loads(pickle.dumps(caught.value))
    assert str(error) == "case.toml: export.order = 0 must be a whole number of at least 1."
    assert (error.key, error.file) == ("export.order", CASE)


def test_a_key_is_renamed_after_pickling_but_not_inside_a_files_error():
    error = pickle.loads(pickle.dumps(InputError.about("order", "is above order = 3.")))
    for raised, message in [
        (error, "--order is above order = 3."),
        (in_file(error, CASE), "case.toml: order is above order = 3."),
        (InputError("order is only a word here."), "order is only a word here."),
    ]:
        with pytest.raises(InputError) as caught, renaming({"order": "--order"}):
            raise raised
        assert str(caught.value) == message


def test_a_backends_message_may_just_begin_with_its_option():
    error = in_table(in_table(InputError("width = 0 is too small."), "options.svd"), "backends")
    assert str(error) == "backends.options.svd.width = 0 is too small."


def test_a_files_fault_goes_under_the_key_that_names_the_file():
    error = in_table(under_key(in_file(InputError("it is empty."), Path("a.msh")), "mesh"), "model")
    assert (str(error), error.key) == ("model.mesh: a.msh: it is empty.", "model.mesh")


@pytest.mark.parametrize(
    ("kind", "public"), [(UnwritableError, InputError), (DiskError, ComputationError)]
)
def test_a_failure_to_write_blames_no_case(kind, public):
    with pytest.raises(public, match=r"^Cannot write\.$"), restating(in_file, CASE):
        raise pickle.loads(pickle.dumps(kind("Cannot write.")))
