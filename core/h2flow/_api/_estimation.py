"""The public function that estimates a flow from a record."""

from collections.abc import Mapping
from typing import Any, Literal

from h2flow._api._arguments import in_use, options_of, require_design, spell_checked
from h2flow._runtime import ConvergenceError, Progress, from_table
from h2flow.design import Design
from h2flow.estimation import Estimate, EstimateOptions, Steady, check_has_estimator, run_estimate
from h2flow.io import GivenTruth, Readings, Units, read_readings, read_truth
from h2flow.registry import Backends
from h2flow.rig import RigOptions


@spell_checked
def estimate(
    design: Design,
    readings: Readings,
    *,
    smooth: bool = False,
    steady: Steady = None,
    units: Literal["model", "si"] | None = None,
    rig: Mapping[str, Any] | None = None,
    truth: GivenTruth | None = None,
    data: Mapping[str, Any] | None = None,
    frames: int = 200,
    backends: Backends | None = None,
    progress: Progress | None = None,
) -> Estimate:
    """Estimate the flow from a record of its sensors, with the design's steady Kalman filter.

    The estimate starts from the base flow, and takes the signals as linear between samples.

    Args:
        design: A design whose problem is "oe" or "ioc".
        readings: The path of a table, of a simulation or of OpenFOAM's probes. Or columns by name,
            as in a dictionary or a data frame: ``time``, ``y1``... and any ``q1``..., or the
            devices' names, or the matrices ``y`` and ``q``. Readings are as the sensors give them,
            and NaN is a dropout.
        smooth: Whether to use the whole record for each time, and not only its past.
        steady: What to subtract from the readings: a number, one for each, or "mean" for their
            mean. None takes those of the base flow, or the mean where the model lacks them.
        units: Those of the record. None takes what its headings state, as in ``time [ms]``, or
            without a ``rig`` the model's. The estimate is always in the model's units.
        rig: The scales for a record in SI units, with the keys of a case file's ``[rig]``.
        truth: What to measure the error against: a flow's velocity in time, as ``"FILE:ARRAY"``;
            or ``time`` and ``states``, in a dictionary or an NPZ file.
        data: How such a velocity is read, with the keys of ``[disturbance.data]``.
        frames: The most states to keep after the first. With 0, only the last is kept.
        backends: The backends to compute with. None takes those that made the design, and reuses
            their factorisations, or else the defaults.
        progress: Called as ``progress(stage, message)`` during the work. None reports nothing.

    Returns:
        The estimate.

    Raises:
        InputError: If the design has no estimator, a column is missing, the time does not advance,
            or the truth does not fit the system or the record.
        ConvergenceError: If the innovations show the estimate to be no good. Its ``result`` is the
            estimate.
    """
    require_design(design)
    chosen, gains = options_of(EstimateOptions, locals()), design.gains(optimal=True)
    check_has_estimator(gains)
    scales = from_table(RigOptions, "rig", rig or {})
    record = read_readings(readings, design.system, Units(scales, units))
    true = None if truth is None else read_truth(truth, design.system, record, data)
    with in_use(design.workspace_for(backends, progress)) as workspace:
        found = run_estimate(workspace, gains, record, chosen, true)
    if found.failure:
        raise ConvergenceError(found.failure, found)
    return found
