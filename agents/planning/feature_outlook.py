"""FOLLOW-UP: use agents.planning.objectives.features.FeatureObjective, and delete this file."""

from agents.planning.objectives.features import FeatureObjective as FeatureOutlook

__all__ = ["FeatureOutlook"]
