"""What is known about the matrix before the first experiment."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gym_taskexp.checks import Array, InputError, float_array
from gym_taskexp.trajectory import Trajectory


class Belief(NamedTuple):
    """A prior, entry by entry. An entry that is not `free` is fixed at its mean."""

    mean: Array
    precision: Array
    free: NDArray[np.bool_]


@dataclass(frozen=True, eq=False, kw_only=True)
class Prior:
    """Prior knowledge of `A`, and earlier runs. Every part is optional.

    Args:
        known: A dx × dφ array with the entries that are known exactly, and NaN elsewhere.
        guess: A rough first guess, dx × dφ. It plans the first experiment, and stands wherever the
            data say nothing.
        std: How far each entry may be from `guess`. Without it, any data overrule the guess.
        data: Earlier trajectories.

    Example:
        >>> from math import nan
        >>> from gym_taskexp import Prior
        >>> prior = Prior(known=[[1.0, nan]], guess=[[1.0, 0.5]], std=0.2)
        >>> prior.belief((1, 2)).free
        array([[False,  True]])
    """

    known: ArrayLike | None = None
    guess: ArrayLike | None = None
    std: ArrayLike | None = None
    data: Sequence[Trajectory] = ()

    def belief(self, shape: tuple[int, ...]) -> Belief:
        """The prior entry by entry: its `mean`, its `precision`, and which entries are `free`.

        Args:
            shape: The shape of `A`.
        """
        known = float_array("prior.known", np.nan if self.known is None else self.known, shape)
        guess = float_array("prior.guess", 0.0 if self.guess is None else self.guess, shape)
        std = float_array("prior.std", np.inf if self.std is None else self.std, shape)
        free = np.isnan(known) & (std != 0)
        mean = np.where(np.isnan(known), guess, known)
        if not np.isfinite(mean).all():
            raise InputError("the prior holds NaN or inf: NaN may only mark unknowns in `known`")
        if not (std >= 0).all():
            raise InputError(f"prior.std holds {std.min()}: give 0 or more, or inf for no idea")
        return Belief(mean, np.where(free, 1 / np.where(free, std, 1.0) ** 2, 0.0), free)
