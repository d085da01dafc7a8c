"""Design a controller for a cylinder's wake, export it, and try it on the Navier-Stokes equations.

Run it with `python cylinder_wake.py`. It writes cylinder_wake.png and controller.mat into the
current folder.
"""

# %% The plant
# `cylinder` meshes the domain, finds the steady flow and linearises about it. The `tiny` mesh
# keeps this example quick, but is too small for accurate physics: use `coarse` or finer for that.
# At Re 90 one pair of eigenvalues is unstable, and that pair starts the vortex shedding.
import matplotlib.pyplot as plt
import numpy as np
from scipy.io import loadmat

import h2flow

system = h2flow.cylinder(
    reynolds=90,
    resolution="tiny",
    sensors=[h2flow.Sensor((7.7, 0.73))],
    actuators=[h2flow.Actuator((2.56, 1.18))],
)
spectrum = h2flow.eigenvalues(system)
eigenvalue = spectrum.values[0]
print(f"{system.unknowns} unknowns; rightmost eigenvalue {eigenvalue:.4f}")

# %% Design
# Disturbances act everywhere in the flow, and the cost counts the velocity everywhere. A sensor
# noise and a control penalty of 1 give a gentler controller than the default of 1e-4. The
# abscissa is the real part of the rightmost closed-loop eigenvalue, so a negative one means
# that the loop is stable.
design = h2flow.design_lqg(system, sensor_noise=1.0, control_penalty=1.0)
print(f"Closed-loop abscissa: {design.ioc.abscissa:.4f}")
assert design.ioc.abscissa < 0

# %% Export a small controller
# `reduce` makes a controller with few states, and checks that it stabilises the full plant. We
# save it for MATLAB, and read it back as any other program would.
design.reduce(order=16).save("controller.mat")
saved = loadmat("controller.mat")
controller = h2flow.Controller(*(saved[name] for name in "ABCD"))
print(
    controller.order, "states, from", saved["B"].shape[1], "readings to", len(saved["C"]), "forces"
)

# %% Run the nonlinear flow
# Both runs start from a small multiple of the unstable mode. While the perturbation is small, its
# energy must grow at twice the eigenvalue's real part. So the time stepper and the eigensolver
# check each other.
free = h2flow.simulate_nonlinear(design, None, amplitude=1e-3, duration=100)
held = h2flow.simulate_nonlinear(design, controller, amplitude=1e-3, duration=100)

early = free.time < 25
growth = np.polyfit(free.time[early], np.log(free.energy[early]), 1)[0] / 2
print(f"Growth rate: {growth:.4f} in the simulation, {eigenvalue.real:.4f} from the eigenvalue")
print(f"Final energy: {free.energy[-1]:.1e} without control, {held.energy[-1]:.1e} with it")
assert abs(growth / eigenvalue.real - 1) < 0.03
assert held.energy[-1] < 1e-2 * held.energy[0]

# %% Draw the flow and the runs
# Each result has a [`plot`](../notebooks.md), which takes the axes to draw on. Without control,
# the unstable mode grows until the shedding saturates. With control it decays, and so do the
# actuator's forces. This holds for small perturbations: the design is linear, and does not stop
# shedding that has already developed.
figure, axes = plt.subplots(3, 2, figsize=(10, 7.5), layout="constrained")
system.plot(axes[0, 0])
spectrum.mode(0).plot(axes[0, 1])
design.plot(axes[1, 0], kind="Kr")
free.plot(axes[1, 1], kind="vorticity")
free.plot(axes[2, 0], label="no control")
held.plot(axes[2, 0], label=f"order {controller.order}")
held.plot(axes[2, 1], kind="q")
figure.savefig("cylinder_wake.png", dpi=150)
