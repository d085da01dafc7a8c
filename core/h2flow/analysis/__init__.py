"""Any one loop, open or closed: its eigenvalues, and its frequency response."""

from h2flow.analysis._adjoint import Eigenspace, eigenspace, unstable_besides
from h2flow.analysis._deflation import near
from h2flow.analysis._eigen import Spectrum, eigenvalue_title, open_loop_spectrum, rightmost
from h2flow.analysis._frequencies import Grid, choose_frequencies, gain_peaks, least_frequencies
from h2flow.analysis._resolvent import (
    FrequencyResponse,
    Resolvent,
    check_room_for_modes,
    checked_svd,
    confined,
    open_loop_modes,
    over_frequencies,
)
from h2flow.analysis._transfer import Transfer, transfer_function
