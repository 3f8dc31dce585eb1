# FOLLOW-UP: use agents.estimation.prediction_error.levenberg_marquardt.LevenbergMarquardt
from agents.estimation.prediction_error.levenberg_marquardt import LevenbergMarquardt as Descent

__all__ = ["Descent"]
