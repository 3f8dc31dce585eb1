"""What the Gibbs sampler is given: Gaussian data, and a prior that mixes normals entry by entry."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gym_taskexp.checks import Array

SPIKE = 0  # the component that is a point
NOT_SAMPLED = -1  # the group of an entry that keeps the last component
_MOST_COMPONENTS = np.iinfo(np.int8).max  # since a chain stores its choices as bytes


class MixturePrior(NamedTuple):
    """Each entry's components. The first is the spike, and the last is the widest.

    Attributes:
        means: Of each component (rows × d × components).
        variances: Of each component, in the same shape.
        plausibility: A factor on each component's weight, from 0 to 1, in the same shape.
        groups: The entries of one group share their weights (rows × d).
        concentration: Of each group's Dirichlet prior on its weights (groups × components).
    """

    means: Array
    variances: Array
    plausibility: Array
    groups: NDArray[np.int64]
    concentration: Array


class SamplingProblem(NamedTuple):
    """Each row δ of the unknowns has the log-likelihood hᵀδ − ½ δᵀ G δ.

    Attributes:
        gram: G, which has a unit diagonal and serves every row (d × d).
        scores: Each row's h, the gradient of its log-likelihood at zero (rows × d).
        prior: The prior of δ.
    """

    gram: Array
    scores: Array
    prior: MixturePrior

    def check(self) -> None:
        """Refuse whatever would make a kernel index outside an array."""
        prior = self.prior
        rows, size, components = prior.means.shape
        group_count = len(prior.concentration)
        for name, array, shape in (
            ("gram", self.gram, (size, size)),
            ("scores", self.scores, (rows, size)),
            ("variances", prior.variances, prior.means.shape),
            ("plausibility", prior.plausibility, prior.means.shape),
            ("groups", prior.groups, (rows, size)),
            ("concentration", prior.concentration, (group_count, components)),
        ):
            if array.shape != shape:
                raise ValueError(f"{name} has shape {array.shape}, and should have {shape}")
        if not 1 <= components <= _MOST_COMPONENTS:
            raise ValueError(f"there are {components} components: give 1 to {_MOST_COMPONENTS}")
        if not ((prior.groups >= NOT_SAMPLED) & (prior.groups < group_count)).all():
            raise ValueError(f"groups must lie from {NOT_SAMPLED} to {group_count - 1}")
