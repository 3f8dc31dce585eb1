# FOLLOW-UP: use agents.estimation.prediction_error.start_points.{STARTS, near_starts}
from agents.estimation.prediction_error.start_points import STARTS, near_starts

__all__ = ["STARTS", "start_points"]
start_points = lambda dynamics, first, count, _: near_starts(dynamics, first, count)  # noqa: E731
