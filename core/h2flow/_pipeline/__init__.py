"""From a case to results on the disk: one function for each command, over saved stages."""

from h2flow._pipeline._commands import (
    assemble_job,
    draw_report,
    drawn_formats,
    reporting,
    resolvent_job,
    run_job,
)
from h2flow._pipeline._converge import converge_job
from h2flow._pipeline._estimate import estimate_job
from h2flow._pipeline._export import export_job, stated_options
from h2flow._pipeline._job import Job, open_job
from h2flow._pipeline._place import place_job
from h2flow._pipeline._simulate import linear_job, nonlinear_job
from h2flow._pipeline._stability import growth_job, modes_job
from h2flow._pipeline._study import heading, run_study, study_case
from h2flow._pipeline._sweep import raise_failures, sweep_job
