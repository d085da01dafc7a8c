"""Place a sensor and an actuator, design for them, and reduce the controller to a few states.

Run it with `python ginzburg_landau.py`. It writes ginzburg_landau.png into the current folder.
"""

# %% The plant
# The Ginzburg-Landau equation is a one-dimensional, complex model of a wake. At `mu0 = 0.41` it
# has one unstable mode. We start with the sensor and the actuator both at x = 0.
import control
import matplotlib.pyplot as plt
import numpy as np
from scipy.linalg import solve_continuous_are

import h2flow

ALPHA, BETA = 1e-3, 1 / 7  # V = alpha^2 I and R = beta^2 I

start = h2flow.ginzburg_landau(
    mu0=0.41, elements=60, sensors=[h2flow.Sensor(0.0)], actuators=[h2flow.Actuator(0.0)]
)
print(f"Rightmost open-loop eigenvalue: {h2flow.eigenvalues(start).values[0]:.4f}")

# %% Place the devices
# `place` moves both devices to where the optimal cost J is least. Oehler and Illingworth
# (J. Fluid Mech. 854, 2018) found the sensor at 1.087 and the actuator at -1.121. Our coarse
# grid of 60 elements comes within about 0.01 of those.
best = h2flow.place(start, sensor_noise=ALPHA, control_penalty=BETA, map=15)
sensor, actuator = best.sensors[0].at[0], best.actuators[0].at[0]
print(f"Sensor at {sensor:.3f}, actuator at {actuator:.3f}: J falls by {best.improvement:.3f}")
assert abs(sensor - 1.087) < 0.02 and abs(actuator + 1.121) < 0.02

# %% Design, and compare with a dense solution
# `design_lqg` returns the Kalman gain `Kf` and the regulator's gain `Kr`, without forming the
# solution of either Riccati equation. This plant is small enough for SciPy to form it, which
# gives an independent check. The disturbance's covariance W is the mass matrix E.
system = best.system
design = h2flow.design_lqg(system, sensor_noise=ALPHA, control_penalty=BETA)

E = system.E.toarray()
A, B, C = np.linalg.solve(E, system.A.toarray()), np.linalg.solve(E, system.B), system.C
covariance = np.linalg.inv(E)  # E^-1 W E^-H, for the plant written as x' = A x + B q
X = solve_continuous_are(A.conj().T, C.conj().T, (covariance + covariance.conj().T) / 2, ALPHA**2)
dense_gain = E @ X @ C.conj().T / ALPHA**2
error = np.linalg.norm(design.Kf - dense_gain) / np.linalg.norm(dense_gain)
print(f"Kf differs from SciPy's by {error:.0e}, relatively")
assert error < 1e-5

# %% Reduce the controller
# The optimal controller has as many states as the plant. `reduce` looks for the smallest one
# whose cost is within 1% of the optimum J*. Its `gap` is J - J*, on the full plant.
evaluation = h2flow.evaluate(design)
optimum = evaluation.ioc.cost
controller = design.reduce(tolerance=0.01)
print(f"J* = {optimum:.3f} with {system.unknowns} states")
print(f"J  = {optimum + controller.gap:.3f} with {controller.order} states")
assert controller.gap < 0.01 * optimum


# %% Close the loop in python-control
# python-control holds only real systems, so `to_control` splits a complex controller into real
# and imaginary parts, and we do the same for the plant. The controller includes the minus sign
# of `q = -Kr x_e`, so connect it with positive feedback.
def real_form(matrix):
    return np.block([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]])


plant = control.ss(real_form(A), real_form(B), real_form(C), 0)
loop = control.feedback(plant, controller.to_control(), sign=+1)
print(f"Largest growth rate: {plant.poles().real.max():.4f} open")
print(f"                    {loop.poles().real.max():.4f} closed")
assert loop.poles().real.max() < 0 < plant.poles().real.max()

# %% Draw the results
# Each result has a [`plot`](../notebooks.md), which takes the axes to draw on. These are J against
# the sensor's position, the Kalman gain, the gain of the worst disturbance in each loop, and the
# small controller's Nyquist curve, which must encircle -1 once for the one unstable mode.
figure, axes = plt.subplots(2, 2, figsize=(10, 6.5), layout="constrained")
best.plot(axes[0, 0], devices="sensors")
design.plot(axes[0, 1], kind="Kf")
evaluation.plot(axes[1, 0])
h2flow.margins(design, controller).plot(axes[1, 1], kind="nyquist")
figure.savefig("ginzburg_landau.png", dpi=150)
