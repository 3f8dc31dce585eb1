"""What a benchmark system consists of."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

from gym_taskexp.checks import Array
from gym_taskexp.task import Task

NOISE_VAR = 0.1
POWER = 10.0


class PaperSettings(NamedTuple):
    """How the paper's authors ran a system."""

    warmup: int
    epoch: int
    lookahead: int
    hessian: str
    epoch_opening: str


class View(NamedTuple):
    """How to draw a system: two states as a map or, if `across` is None, one against the step."""

    up: int = 0
    across: int | None = None
    goal: tuple[float, ...] | None = None
    heading: int | None = None
    landmarks: tuple[float, ...] = ()
    span: float = 1.0


@dataclass(frozen=True)
class System:
    task: Task
    true_parameters: Array
    episodes: int
    view: View
    paper: PaperSettings | None = None

    @property
    def true_matrix(self) -> Array:
        return self.true_parameters
