"""What a controller is worth on the true model."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple, Self


class _Costs(NamedTuple):
    excess: float
    standard_error: float
    cost: float


class Score(_Costs):
    """What a controller costs on the true model, and how often it breaks the task's limits.

    It unpacks as `excess, standard_error, cost`.

    Args:
        excess: Its expected cost less that of its task's optimal controller, or inf if it diverges.
        standard_error: The sampling error of `excess`, or 0 if that is exact.
        cost: Its own expected cost.
        cost_error: The sampling error of `cost`, or 0 if that is exact.
        broken_share: The share of episodes that broke a state bound, output bound or constraint.
        broken_by_limit: That share for each limit, by its name.
        episodes: How many episodes were simulated, or 0 if none was needed.

    Example:
        >>> from gym_taskexp import LQR, Task, TaskEnv
        >>> task = Task(
        ...     features=lambda x, u: (x[0], u[0]),
        ...     cost=lambda x, u: (x[0] - 2) ** 2 + u[0] ** 2,
        ...     states=["level"], inputs=1, horizon=9, power=1.0, noise_var=0.0, controller=LQR(),
        ...     state_bounds=(None, 1.0),
        ... )
        >>> env = TaskEnv(task, [[1.0, 1.0]])
        >>> env.score(task.synthesise([[1.0, 1.0]])).broken_by_limit
        {'level ≤ 1': 1.0}
    """

    cost_error: float
    broken_share: float
    broken_by_limit: dict[str, float]
    episodes: int

    def __new__(
        cls,
        excess: float,
        standard_error: float,
        cost: float,
        *,
        cost_error: float = 0.0,
        broken_share: float = 0.0,
        broken_by_limit: Mapping[str, float] | None = None,
        episodes: int = 0,
    ) -> Self:
        score = super().__new__(cls, excess, standard_error, cost)
        score.cost_error = cost_error
        score.broken_share = broken_share
        score.broken_by_limit = dict(broken_by_limit or {})
        score.episodes = episodes
        return score

    def _replace(self, **changes: Any) -> Self:
        return type(self)(**self._asdict() | vars(self) | changes)

    def __repr__(self) -> str:
        parts = (f"{name}={value!r}" for name, value in (self._asdict() | vars(self)).items())
        return f"Score({', '.join(parts)})"
