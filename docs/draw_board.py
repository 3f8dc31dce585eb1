"""Runs examples/heater_board.py, and draws its experiments and its controller for the README."""

import random
import runpy
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

ROOT = Path(__file__).parents[1]
COLOURS = "#D55E00", "#0072B2"

random.seed(0)  # the simulator's sensor noise
example = runpy.run_path(str(ROOT / "examples/heater_board.py"), run_name="__main__")
task = example["task"]
room = example["fit"].parameters["room"]
runs = [*example["logs"], example["controlled"]]
minutes = np.arange(task.horizon + 1) * task.model.sample_time / 60

figure = Figure(figsize=(2.6 * len(runs), 3.8), layout="constrained")
above, below = figure.subplots(2, len(runs), sharex=True, sharey="row", height_ratios=[2, 1])
for number, (run, readings, inputs) in enumerate(zip(runs, above, below, strict=True), 1):
    for i, colour in enumerate(COLOURS):
        readings.plot(minutes, run.states[:, i], color=colour, label=f"heater {i + 1}")
        inputs.stairs(run.inputs[:, i], minutes, color=colour, baseline=None)
    readings.axhline(room + task.state_limits.high[-1], color="black", ls=":", label="limit")
    readings.set_title(f"Experiment {number}" if number < len(runs) else "The controller")
    inputs.set_xlabel("minutes")
ramp = np.minimum(np.arange(task.horizon + 1) / 100, 1)
above[-1].plot(minutes, room + np.outer(ramp, [20, 10]), "k--", lw=0.9, label=["target", None])
above[0].set_ylabel("sensor, °C")
below[0].set_ylabel("power, %")
for axes in figure.axes:
    axes.spines[["top", "right"]].set_visible(False)
figure.legend(
    *above[-1].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False
)
figure.savefig(ROOT / "docs/images/heater-board.png", dpi=120)
print("Hottest readings:", [round(float(run.states.max() - room), 1) for run in runs])
