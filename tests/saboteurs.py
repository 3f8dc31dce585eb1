"""Agents that go wrong on purpose, for the tests of sweeps."""

import os
from pathlib import Path

from agents import GaussianAgent


class Raises(GaussianAgent):
    def policy(self, rng):
        raise ZeroDivisionError("on purpose")


class Dies(GaussianAgent):
    """Kills its worker: always, or only until the file `once` exists."""

    def __init__(self, task, *, seed=None, once=None):
        super().__init__(task, seed=seed)
        self.once = once

    def policy(self, rng):
        if self.once is None:
            os._exit(1)
        if not Path(self.once).exists():
            Path(self.once).touch()
            os._exit(1)
        return super().policy(rng)
