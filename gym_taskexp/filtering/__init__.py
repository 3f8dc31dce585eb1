"""From readings to an estimate of the state, and from that to the likelihood of a run."""
