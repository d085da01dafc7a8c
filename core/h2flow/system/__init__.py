"""The plant: its matrices, its weights and its dual."""

from h2flow.system._blocks import (
    adjoint,
    by_parts,
    dense,
    gaussian,
    hermitian_part,
    inner,
    multiply,
    offer_product,
    orthonormalize,
    plus_product,
    real_span,
    scaled_norm,
    scaled_square,
)
from h2flow.system._given import Given, as_matrix, constraint_masks, held_mask, too_many_signals
from h2flow.system._noise import Levels, Noise, as_levels, check_levels
from h2flow.system._state_space import as_control, numbered, real_form
from h2flow.system._system import System
from h2flow.system._weight import Weight, columns_in, is_hermitian

__all__ = ["System"]
