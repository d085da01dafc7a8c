"""The public functions. They check their arguments, and call the layers below."""

from h2flow._api._design import (
    design_lqg,
    eigenvalues,
    evaluate,
    margins,
    place,
    resolvent,
    sensitivity,
)
from h2flow._api._estimation import estimate
from h2flow._api._flows import cylinder, flow
from h2flow._api._simulation import flow_plant, simulate, simulate_nonlinear
from h2flow._api._stability import eigenvalue_sensitivity, onset, transient_growth
