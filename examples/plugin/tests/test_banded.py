from h2flow.testing import check_linear_solver


def test_it_conforms():
    check_linear_solver("banded")
