"""What every agent needs to play: episodes, and their randomness."""
