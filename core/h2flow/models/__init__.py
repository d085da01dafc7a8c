"""From a mesh, its conditions, sensors and actuators to a system."""

from h2flow.models._adaptive import COARSEST, Adaptive, check_accuracy
from h2flow.models._cylinder import (
    CYLINDER_ACTUATORS,
    CYLINDER_SENSORS,
    FULL_DOMAIN,
    Meshing,
    cylinder_problem,
    nominal_unknowns,
)
from h2flow.models._density import Density, on_cells
from h2flow.models._devices import (
    COMPONENTS,
    DEFAULT_KINDS,
    FORCES,
    Actuator,
    Sensor,
    Slot,
    as_devices,
    as_word,
    bandwidths_of,
    check_names,
    signal_count,
)
from h2flow.models._disturbance import OWN_KEYS, Disturbance
from h2flow.models._flow import FlowModel, linearize
from h2flow.models._ginzburg_landau import (
    LINE_ACTUATORS,
    LINE_SENSORS,
    LINE_WIDTH,
    MAX_ELEMENTS,
    ginzburg_landau,
)
from h2flow.models._given_field import Data, GivenField, SeriesData
from h2flow.models._kinds import (
    can,
    disturbance_summary,
    flow_of,
    model_of,
    require,
    system_from_arrays,
)
from h2flow.models._model import Ability, Model, assembled, checked_layout
from h2flow.models._nodal import NodalField, OfSystem, system_of, to_field, to_state
from h2flow.models._other_mesh import on_mesh
from h2flow.models._problem import (
    FlowProblem,
    as_force,
    check_azimuthal,
    check_wavenumber,
    flow_keys,
    flow_problem,
)
from h2flow.models._sensitivity import (
    as_density,
    base_flow_gradient,
    reynolds_derivative,
    reynolds_tangent,
    steady_adjoint,
)
from h2flow.models._shaping import FIT_HEADER, POOR, disturbance_statement, fit_rows
from h2flow.models._signals import Signal, signals_of, steady_readings
from h2flow.models._span import TURNING
from h2flow.models._sphere import (
    SPHERE_ACTUATORS,
    SPHERE_RESOLUTION,
    SPHERE_REYNOLDS,
    SPHERE_SENSORS,
    check_sphere_resolution,
    sphere_problem,
)
from h2flow.models._supplied import checked_data, checked_fills, is_unchecked, origin, statement
from h2flow.models._walls import EDGES_IN_A_SLOT, PROFILES, Spot
