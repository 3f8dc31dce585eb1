"""What a controller costs on a model: exactly, by Monte Carlo, and over draws of the model."""
