"""The open loop: eigenvalues and resolvent modes."""

from h2flow.analysis._deflation import near
from h2flow.analysis._eigen import Spectrum, open_loop_spectrum, rightmost
from h2flow.analysis._frequencies import Grid, choose_frequencies, least_frequencies
from h2flow.analysis._resolvent import (
    Resolvent,
    check_room_for_modes,
    checked_svd,
    confined,
    gains_on_axis,
    open_loop_modes,
    over_frequencies,
    resolvent_modes,
)
