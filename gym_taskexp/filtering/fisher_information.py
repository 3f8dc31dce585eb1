"""The Fisher information of several runs, and what is left of it for θ alone."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.filtering.forward_pass import LikelihoodTerms
from gym_taskexp.numerics.linalg import Elimination, schur_complement, symmetrised

# Stills a noise level that has no effect, whose derivatives are only rounding.
_VARIANCE_RIDGE = 1e-6
# What elimination leaves of a parameter that the others explain is only the differences' error:
# this share of what it had before, and this much in any case.
_RELATIVE_ERROR = 1e-8
_ABSOLUTE_ERROR = 1e-10


class BlockInformation(NamedTuple):
    """The information in n shared values, and in m nuisance parameters of each run.

    Different runs' nuisance parameters are independent, so no block joins them.

    Attributes:
        shared: Among the shared values, summed over the runs (n × n).
        cross: Between a run's nuisance parameters and the shared values (runs × m × n).
        nuisance: Among a run's nuisance parameters (runs × m × m).
    """

    shared: Array
    cross: Array
    nuisance: Array

    @classmethod
    def of(cls, terms: LikelihoodTerms) -> BlockInformation:
        count = len(terms.shared)
        return cls(terms.shared, terms.nuisance[:, :, :count], terms.nuisance[:, :, count:])

    def without_nuisance(self, damping: float = 1e-10) -> Elimination:
        return schur_complement(self.shared, self.cross, self.nuisance, damping)

    def in_parameters(self, count: int) -> Array:
        """What is left for the first `count` shared values. The others are noise variances."""
        shared = self.without_nuisance().complement
        variances = shared[count:, count:] + _VARIANCE_RIDGE * np.eye(len(shared) - count)
        left = schur_complement(shared[:count, :count], shared[count:, :count], variances)
        error = _RELATIVE_ERROR * np.diag(self.shared)[:count] + _ABSOLUTE_ERROR
        is_informed = np.diag(left.complement) > error
        return np.asarray(symmetrised(left.complement) * np.outer(is_informed, is_informed))
