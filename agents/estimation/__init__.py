"""From runs to a posterior."""

from agents.estimation.least_squares import Posterior

__all__ = ["Posterior"]
