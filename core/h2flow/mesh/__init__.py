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
from h2flow.mesh._curves import curvatures, on_arcs
from h2flow.mesh._discretization import Discretization
from h2flow.mesh._extension import extended
from h2flow.mesh._exterior import CORNER, STRAIGHT, component_labels
from h2flow.mesh._field import Field, Samples
from h2flow.mesh._mesh import Mesh, mesh_from_arrays, mesh_to_arrays, place
from h2flow.mesh._metric import Errors, Interpolant, Metrics, isotropic, spacing
from h2flow.mesh._outline import Grid, Outline
from h2flow.mesh._periodic import periodicity
from h2flow.mesh._pieces import ROUNDING, Contour, Piece, Stretch, pieces_of
from h2flow.mesh._readers import (
    mesh_files,
    read_field,
    read_frames,
    read_mesh,
    series_files,
    split_name,
    with_markers,
)
from h2flow.mesh._readers._names import KINEMATIC_VISCOSITY, VELOCITY, Wanted, name_and_unit
from h2flow.mesh._refinement import MOST_HALVINGS, SOLID, graded, moved, named, refined
from h2flow.mesh._revolved import Revolved, revolved
from h2flow.mesh._shapes import (
    REACH,
    Quadrature,
    assemble,
    barycentric,
    by_rows,
    interpolation,
    linear_to_quadratic,
    locate,
    point_weights,
    scatter,
    shape_gradients,
    shapes,
)
from h2flow.mesh._simplex import (
    SEGMENT,
    TRIANGLE,
    gauss_points,
    longest_edges,
    nearest_places,
    signed_volumes,
)
