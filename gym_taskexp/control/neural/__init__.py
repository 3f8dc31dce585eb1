"""Controllers that are PyTorch modules."""
