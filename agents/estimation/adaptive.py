# FOLLOW-UP: use agents.estimation.shrinkage.adaptive.Adaptive
from agents.estimation.shrinkage.adaptive import Adaptive

__all__ = ["Adaptive"]
