"""Tasks for the three rigs whose measured logs some tests read."""

import numpy as np

from gym_taskexp import LQR, Task


def car_features(x, u):
    return x[0], x[1], x[2], x[3], u[0], u[1], x[3] * np.cos(x[2]), x[3] * np.sin(x[2]), x[3] * u[0]


race_car = Task(
    features=car_features,
    cost=lambda x, u: x[1] ** 2 + x[2] ** 2 + (x[3] - 1) ** 2 + 0.1 * (u[0] ** 2 + u[1] ** 2),
    states=["x", "y", "heading", "speed"],
    inputs=["steering", "desired"],
    feature_names=["x", "y", "heading", "speed", "steering", "desired", "vx", "vy", "turn"],
    horizon=120,
    power=1.0,
    controller=LQR(about=([0, 0, 0, 1], [0, 1])),
)

heaters = Task(
    features=lambda x, u: (x[0], x[1], u[0], u[1], 1.0),
    cost=lambda x, u: (x[0] - 40) ** 2 + (x[1] - 40) ** 2 + 0.01 * (u[0] ** 2 + u[1] ** 2),
    states=["T1", "T2"],
    inputs=["Q1", "Q2"],
    feature_names=["T1", "T2", "Q1", "Q2", "1"],
    horizon=120,
    power=2500.0,
    bounds=(0, 100),
    start=23.0,
    controller=LQR(),
)

pendulum = Task(
    features=lambda x, u: (x[0], x[1], np.sin(x[0]), u[0]),
    cost=lambda x, u: x[0] ** 2 + x[1] ** 2 + u[0] ** 2,
    states=["position", "velocity"],
    inputs=["torque"],
    feature_names=["position", "velocity", "sin", "torque"],
    horizon=100,
    power=1.0,
    controller=LQR(about=([0, 0], [0])),
)
