"""What a benchmark system consists of."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple

from gym_taskexp.checks import Array
from gym_taskexp.models.greybox import Parameter
from gym_taskexp.task import Task

NOISE_VAR = 0.1
POWER = 10.0


def rough(guess: float, least: float = 0.0) -> Parameter:
    """A positive quantity that is known to about 30%, and surely to a factor of ten."""
    return Parameter(guess, max(guess / 10, least), guess * 10, std=0.3 * guess)


class PaperSettings(NamedTuple):
    """How the paper's authors ran a system."""

    warmup: int
    epoch: int
    lookahead: int
    hessian: str
    epoch_opening: str


class Shape(NamedTuple):
    """A circle about one point, a bar between two, or a polygon, in the system's own units."""

    points: Array
    radius: float
    role: Literal["ground", "goal", "body", "path"]


class Scene(NamedTuple):
    """A path in the plane (n × 2), among shapes."""

    path: Array
    shapes: list[Shape]
    axes: tuple[str, str] | None = None
    centre: tuple[float, float] | None = None


class View(NamedTuple):
    """How to draw a system: two states as a map or, if `across` is None, one against the step.

    scene: `scene(states so far, true parameters)` draws the map itself. `mapped` are the states, if
        any, that lie across it and up it.
    traces: several states against the step instead, with `targets(h)`.
    """

    up: int = 0
    across: int | None = None
    goal: tuple[float, ...] | None = None
    heading: int | None = None
    landmarks: tuple[float, ...] = ()
    span: float = 1.0
    scene: Callable[[Array, Array], Scene] | None = None
    mapped: tuple[int | None, int | None] = (None, None)
    traces: tuple[int, ...] = ()
    targets: Callable[[int], tuple[float, ...]] | None = None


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
