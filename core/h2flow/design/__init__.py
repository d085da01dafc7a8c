"""Optimal gains, by Algorithm 1 or directly."""

from h2flow.design._driver import check_problem, design
from h2flow.design._options import DesignOptions
from h2flow.design._result import Design, FeedbackDesign, Iteration, LoopDesign
