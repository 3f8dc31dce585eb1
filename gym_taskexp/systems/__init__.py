"""The benchmark systems. Nothing outside this package knows one from another."""

from __future__ import annotations

import functools
import importlib

from gym_taskexp.systems.base import System

ENV_IDS = {
    "bump": "TaskExp-Bump-v0",
    "drone": "TaskExp-Drone-v0",
    "car": "TaskExp-Car-v0",
    "hills": "TaskExp-Hills-v0",
    "cartpole": "TaskExp-CartPole-v0",
    "heaters": "TaskExp-Heaters-v0",
    "tanks": "TaskExp-Tanks-v0",
}
IN_PAPER = ("bump", "drone", "car")
DEFAULT = "drone"


@functools.cache
def load(name: str) -> System:
    return importlib.import_module(f"{__name__}.{name}").system()
