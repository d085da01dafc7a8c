"""Figures, the HTML page and fields.vtu. Its modules import matplotlib, so import them late."""

from h2flow.report._estimate import write_estimate_animation
from h2flow.report._redraw import redraw
from h2flow.report._simulation import write_animation
