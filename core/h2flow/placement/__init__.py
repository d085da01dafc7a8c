"""Where the sensors and actuators should go. docs/method/placement.md derives the identities."""

from h2flow.placement._driver import find_placement, find_sensitivity
from h2flow.placement._identities import options_for, with_layout
from h2flow.placement._layout import Handle, Layout, kinds_of
from h2flow.placement._options import DESIGN_KEYS, PlacementOptions
from h2flow.placement._result import (
    PRICE_HEADER,
    Findings,
    Map,
    Placement,
    Price,
    Sensitivity,
    Tradeoff,
    Trail,
)
