"""From runs to a posterior."""

from agents.estimation.least_squares import RANK_TOLERANCE, Posterior

__all__ = ["RANK_TOLERANCE", "Posterior"]
