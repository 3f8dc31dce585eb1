"""Four textbook systems, whose rates are a few terms of a large `feature_library`."""

from typing import NamedTuple

import numpy as np

from agents.estimation.shrinkage.spike_and_slab import persistence_matrix
from gym_taskexp import ParametricLaw, Task, Trajectory, feature_library
from gym_taskexp.checks import Array

RUNS = 5
STEPS = 100
HOLD = 5  # steps between one random input and the next


class Oscillator(NamedTuple):
    """A system that is stepped by Euler's rule, so that the library holds its true terms."""

    terms: list[dict[str, float]]  # for each state's rate, the coefficients by feature name
    sample_time: float
    start_size: float
    input_size: float
    library_options: dict

    def task(self) -> Task:
        """A task for fitting alone, so its cost and controller are the plainest there are."""
        library = feature_library(len(self.terms), 1, **self.library_options)
        return Task(
            features=library,
            feature_names=library.names,
            cost=lambda x, u: x[0] ** 2,
            states=len(self.terms),
            inputs=1,
            horizon=STEPS,
            power=1.0,
            controller=ParametricLaw(lambda x, gains: gains[0], [0], [1]),
        )

    def rate_matrix(self, task: Task) -> Array:
        """The coefficients of the rates (states × features)."""
        return np.array([[rate.get(name, 0) for name in task.feature_names] for rate in self.terms])

    def true_matrix(self, task: Task) -> Array:
        return persistence_matrix(task) + self.sample_time * self.rate_matrix(task)

    def record(
        self,
        task: Task,
        rng: np.random.Generator,
        process_noise: float = 0.0,
        sensor_noise: float = 0.0,
    ) -> list[Trajectory]:
        """`RUNS` logs. Each noise is a share of `start_size`."""
        matrix = self.true_matrix(task)
        shape = (task.state_dim, RUNS)
        states = np.empty((STEPS + 1, *shape))
        states[0] = self.start_size * rng.uniform(-1, 1, shape)
        levels = rng.standard_normal((STEPS // HOLD, 1, RUNS))
        inputs = self.input_size * np.repeat(levels, HOLD, axis=0)
        for step in range(STEPS):
            features = task.batch_features(np.vstack([states[step], inputs[step]]))
            noise = process_noise * self.start_size * rng.standard_normal(shape)
            states[step + 1] = matrix @ features + noise
        states += sensor_noise * self.start_size * rng.standard_normal(states.shape)
        return [Trajectory(states[:, :, run], inputs[:, :, run]) for run in range(RUNS)]


OSCILLATORS = {
    "pendulum": Oscillator(
        [{"x1": 1}, {"sin(x0)": -9.81, "x1": -0.3, "u0": 2}],
        sample_time=0.05,
        start_size=2.0,
        input_size=3.0,
        library_options={"degree": 2, "waves": ["x0"]},
    ),
    "Van der Pol": Oscillator(
        [{"x1": 1}, {"x0": -1, "x1": 1.5, "x0^2*x1": -1.5, "u0": 1}],
        sample_time=0.05,
        start_size=1.5,
        input_size=2.0,
        library_options={"degree": 3},
    ),
    "Duffing": Oscillator(
        [{"x1": 1}, {"x0": -1, "x1": -0.4, "x0^3": -0.2, "u0": 0.5}],
        sample_time=0.02,
        start_size=2.0,
        input_size=5.0,
        library_options={"degree": 3},
    ),
    "Lorenz": Oscillator(
        [
            {"x0": -10, "x1": 10, "u0": 1},
            {"x0": 28, "x1": -1, "x0*x2": -1},
            {"x2": -8 / 3, "x0*x1": 1},
        ],
        sample_time=0.005,
        start_size=8.0,
        input_size=20.0,
        library_options={"degree": 3},
    ),
}
