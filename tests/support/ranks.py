"""Systems just large enough to have their rows divided, and what is compared between ranks."""

import numpy as np
from scipy import sparse

import h2flow
from h2flow.loops import reduced_model
from support import walls

BAND = {"max_frequency": 3, "frequencies": 6, "tolerance": 0.05}
LEVELS = {"sensor_noise": 0.1, "control_penalty": 0.5}


def wall_devices(backends):
    """A jet and a rotation with lags, and sensors of force and pressure."""
    sensors = [
        {"kind": "force", "boundary": "cylinder", "components": ["lift"]},
        {"kind": "pressure", "at": [-0.2, 0.46]},
    ]
    slots = [{"at": list(slot.at), "width": slot.width, "sign": slot.sign} for slot in walls.SLOTS]
    actuators = [
        {"kind": "jet", "boundary": "cylinder", "slots": slots, "bandwidth": 5},
        {"kind": "rotation", "boundary": "cylinder", "bandwidth": 8},
    ]
    devices = {"sensors": sensors, "actuators": actuators}
    return h2flow.cylinder(90, 1300, wall_spacing=0.27, backends=backends, **devices)


def real_matrices(_=None):
    """Convection, diffusion and growth in a square, with a mass that is not symmetric."""
    line = sparse.diags_array([5.5, -10.0, 4.5], offsets=[-1, 0, 1], shape=(33, 33))
    A = sparse.kronsum(line, line) + 0.25 * sparse.eye_array(33**2)
    E = sparse.diags_array([1.0, 0.1], offsets=[0, 1], shape=A.shape)
    bump = np.exp(-(np.linspace(-3, 3, 33) ** 2))
    B, C = np.kron(bump, np.roll(bump, -6)), np.kron(bump, np.roll(bump, 6))
    return h2flow.System.from_matrices(A, E, B, C, W=sparse.eye_array(33**2), Cz=[B, C])


def complex_matrices(_=None):
    model = h2flow.ginzburg_landau(elements=520)
    return h2flow.System.from_matrices(model.A, model.E, model.B, model.C)


def coloured(_=None):
    return h2flow.ginzburg_landau(elements=520).with_disturbance(length=0.5, time=2)


def gains(system, backends, method="direct"):
    design = h2flow.design_lqg(system, method=method, backends=backends, **LEVELS, **BAND)
    return {"Kf": design.Kf, "Kr": design.Kr}


def iterative_gains(system, backends):
    return gains(system, backends, "iterative")


def everything(system, backends):
    design = h2flow.design_lqg(system, method="iterative", backends=backends, **LEVELS, **BAND)
    found = h2flow.evaluate(design, method="estimate", tolerance=0.05)
    model = reduced_model(design.workspace_for(None, None), design.gains())
    return {
        "Kf": design.Kf,
        "Kr": design.Kr,
        "gap": design.ioc.low_rank_gap,
        "costs": [(loop.cost, loop.gamma2) for loop in found.loops.values()],
        "map": found.oe.maps.full,
        "response": abs(found.ioc.peak.response),
        "modes": h2flow.eigenvalues(system, 2, backends=backends).vectors,
        "resolvent": h2flow.resolvent(system, [0.7], backends=backends).gains,
        "importance": model.importance[:5],
    }
