"""Figures, the HTML page and fields.vtu. Its modules import matplotlib, so import them late.

Each ``plot_`` function is the body of a result's ``plot``, which calls it through ``_plotting``.
"""

from h2flow.report._controller import plot_margins
from h2flow.report._design import plot_design, plot_evaluation
from h2flow.report._estimate import plot_estimate, write_estimate_animation
from h2flow.report._field import plot_field
from h2flow.report._model import plot_mesh, plot_system
from h2flow.report._modes import plot_spectrum
from h2flow.report._placement import plot_placement
from h2flow.report._redraw import redraw
from h2flow.report._simulation import plot_linear, plot_nonlinear, write_animation
from h2flow.report._spectra import plot_resolvent
from h2flow.report._stability import plot_growth, plot_onset
