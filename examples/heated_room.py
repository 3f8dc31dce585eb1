"""A heated room with weather and a schedule: from a thermostat's log to a controller.

Time is in hours, heat in kW and temperatures in °C.
"""

import numpy as np
import polars as pl

from agents import fit_logs
from gym_taskexp import LQR, GreyBox, Parameter, Task

HOURS = np.arange(96) / 4
SCHEDULE = np.where((HOURS >= 7) & (HOURS < 22), 21.0, 19.0)


def weather(hours, mean):
    return mean - 4 * np.cos(2 * np.pi * (hours - 4) / 24)


def rates(x, u, p, d):
    return (p.gain * u[0] - p.loss * (x[0] - d.outside),)


task = Task(
    model=GreyBox(
        rates=rates,
        sample_time=0.25,
        parameters={"loss": Parameter(0.1, 0.001, 1), "gain": Parameter(1.0, 0.01, 10)},
    ),
    states=["room"],
    inputs=["heat"],
    exogenous={"outside": weather(HOURS, 5.0), "target": SCHEDULE},
    interpolate=["outside"],
    cost=lambda x, u, d: (x[0] - d.target) ** 2 + 0.01 * u[0] ** 2,
    start=19.0,
    horizon=len(HOURS),
    bounds=(0, 12),
    controller=LQR(steady=True),
)

# The next two functions stand in for the real room.
rng = np.random.default_rng(0)


def warmed(room, heat, outside, hours):
    settled = outside + 0.4 * heat / 0.05
    draughts = rng.normal(0, 0.02 * np.sqrt(hours))
    return settled + (room - settled) * np.exp(-0.05 * hours) + draughts


def thermostat_log():
    """Three days under an on-off thermostat, with a row every 5 to 25 minutes."""
    rows = []
    time, room, heat = 0.0, 19.0, 0.0
    while time < 72:
        if abs(room - 20) > 1:
            heat = 6.0 if room < 20 else 0.0
        rows.append((time, rng.normal(room, 0.03), heat, weather(time, 5.0)))
        step = rng.uniform(5, 25) / 60
        room = warmed(room, heat, weather(time + step / 2, 5.0), step)
        time += step
    return pl.DataFrame(rows, schema=["time", "room", "heat", "outside"], orient="row")


if __name__ == "__main__":
    fit = fit_logs(task, thermostat_log())  # or the name of a file
    print(fit)

    print("\nA day that is colder than any in the log\n time  target  room  heat")
    forecast = weather(HOURS, -5.0)
    room = 19.0
    for h, hour in enumerate(HOURS):
        reading = rng.normal(room, 0.03)
        (heat,) = fit.controller([reading], h, exogenous={"outside": forecast[h:]})
        if hour in (3, 6.5, 6.75, 7, 8, 15, 23):
            clock = f"{int(hour):02}:{60 * (hour % 1):02.0f}"
            print(f"{clock}  {SCHEDULE[h]:6.1f}  {room:4.1f}  {heat:4.1f}")
        room = warmed(room, heat, weather(hour + 0.125, -5.0), 0.25)
