"""The plant: its matrices, its weights and its dual."""

from h2flow.system._blocks import (
    adjoint,
    by_parts,
    contiguous,
    dense,
    gaussian,
    hermitian_part,
    inner,
    multiply,
    offer_product,
    orthonormalize,
    plus_product,
    random_signs,
    real_span,
    scaled_norm,
    scaled_square,
)
from h2flow.system._composition import padded, smoothed
from h2flow.system._divided import (
    FEW_ROWS,
    Divided,
    Division,
    divided,
    dividing,
    division_in_use,
    for_saving,
    gathered,
)
from h2flow.system._filters import Filter, check_correlation
from h2flow.system._given import Given, as_matrix, constraint_masks, held_mask, too_many_signals
from h2flow.system._noise import Levels, Noise, as_levels, check_levels
from h2flow.system._operators import Operator, columns_in
from h2flow.system._state_space import MAX_DENSE, as_control, numbered, real_form
from h2flow.system._system import System, given_weight, with_correlation_time, with_filter
from h2flow.system._weight import Filtered, Weight, is_hermitian

__all__ = ["System"]
