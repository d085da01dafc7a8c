"""A mesh, its boundaries and their conditions: what a discretizer is given."""

from h2flow.mesh._boundaries import (
    Boundary,
    Condition,
    as_conditions,
    assign,
    check_inflows,
    check_length,
    span,
)
from h2flow.mesh._contours import Contour, contours
from h2flow.mesh._discretization import Discretization
from h2flow.mesh._exterior import CORNER, STRAIGHT, component_labels
from h2flow.mesh._field import Field, Samples
from h2flow.mesh._mesh import Mesh, place
from h2flow.mesh._pieces import ROUNDING, Piece, Stretch
from h2flow.mesh._quadrature import Quadrature, linear_to_quadratic
from h2flow.mesh._readers._fields import read_field, split_name, times_of
from h2flow.mesh._readers._fields._arrays import KINEMATIC_VISCOSITY, VELOCITY, Wanted
from h2flow.mesh._readers._read import mesh_files, read_mesh, with_markers
from h2flow.mesh._shapes import (
    barycentric,
    interpolation,
    locate,
    point_weights,
    shape_gradients,
    shapes,
)
from h2flow.mesh._simplex import SEGMENT, TRIANGLE, longest_edges, nearest_places, signed_volumes
from h2flow.mesh._surfaces import surfaces
