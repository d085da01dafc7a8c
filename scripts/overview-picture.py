"""Draw docs/images/overview.png from the demo's results: run `make demo`, then this."""

import sys
from pathlib import Path

import matplotlib.pyplot as plt

import h2flow

evaluation = h2flow.load(sys.argv[1] if sys.argv[1:] else "results/cylinder").evaluation
figure, axes = plt.subplot_mosaic(
    "ac;bc", figsize=(9.5, 4), width_ratios=(1.3, 1), layout="compressed"
)
evaluation.plot(axes["a"], kind="response").set(
    title="Largest response without control, $v$", xlabel=""
)
for kind, (device,) in evaluation.system.model.devices.items():
    axes["a"].annotate(kind[:-1], device.at, (0, 6), textcoords="offset points", ha="center")
evaluation.plot(axes["b"], kind="map").set_title("Error of the estimate from one sensor")
for loop, label in {
    "open": "no control",
    "ioc": "feedback from the sensor",
    "fic": "whole state known",
}.items():
    evaluation.plot(axes["c"], loop=loop, label=label)
axes["c"].set_title("Gain of the worst disturbance")
figure.savefig(Path(__file__).parents[1] / "docs" / "images" / "overview.png", dpi=160)
