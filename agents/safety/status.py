"""What the guard tells its user."""

from __future__ import annotations

from dataclasses import dataclass, field


class SafetyWarning(RuntimeWarning):
    """Exploring cannot keep, or cannot promise to keep, the task's bounds and constraints.

    Example:
        To stop a program at the first one:

        >>> import warnings
        >>> from agents import SafetyWarning
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", SafetyWarning)
    """


@dataclass
class Safety:
    """What the guard did in one episode. `agent.safety` has it.

    Args:
        is_promised: False if the model was too open for `risk` to mean anything, or the readings
            contradicted it.
        changed: The steps at which it changed the policy's input, to keep the limits.
        unsafe: The steps at which the rig was outside or no input was safe, so it steered back.

    Example:
        >>> import gymnasium as gym
        >>> from agents import make_agent
        >>> env = gym.make("gym_taskexp:TaskExp-Tanks-v0")
        >>> agent = make_agent("gaussian", env.unwrapped.task, seed=0)
        >>> agent.explore(env, episodes=1)
        >>> agent.safety.is_promised, agent.safety.unsafe
        (True, [])
    """

    is_promised: bool
    changed: list[int] = field(default_factory=list)
    unsafe: list[int] = field(default_factory=list)
