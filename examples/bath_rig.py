"""Stands in for the tutorial's hardware, in plain NumPy: `python bath_rig.py next.csv run1.csv`."""

import sys

import numpy as np


class Bath:
    def __init__(self, seed=None):
        self.rng = np.random.default_rng(seed)
        self.plate = 20.0
        self.water = 20.0

    def read(self):
        """The thermometer is noisy, and shows tenths of a degree."""
        return round(self.water + self.rng.normal(0, 0.3), 1)

    def heat(self, watts):
        """For ten seconds, in a draught."""
        draught = self.rng.normal(0, 4)
        for _ in range(1000):
            flow = 6.0 * (self.plate - self.water)
            self.plate += 0.01 * (watts - flow) / 400
            self.water += 0.01 * (flow - 2.5 * (self.water - 20) + draught) / 2090


if __name__ == "__main__":
    inputs_file, log_file = sys.argv[1:]
    bath = Bath(seed=sum(log_file.encode()))  # other noise for each log
    rows = []
    hottest = 0.0
    for step, watts in np.loadtxt(inputs_file, delimiter=",", skiprows=1):
        rows.append((10 * step, bath.read(), watts))
        bath.heat(watts)
        hottest = max(hottest, bath.plate)
    rows.append((10 * len(rows), bath.read(), 0))
    np.savetxt(log_file, rows, fmt="%g", delimiter=",", header="time,water,watts", comments="")
    print(f"The plate, which no sensor sees, reached {hottest:.1f} °C")
