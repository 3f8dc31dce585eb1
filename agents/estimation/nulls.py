# FOLLOW-UP: use agents.estimation.shrinkage.spike_and_slab.persistence_matrix
from agents.estimation.shrinkage.spike_and_slab import persistence_matrix as nulls

__all__ = ["nulls"]
