"""The whole loop on the two-heater board that the `tclab` package simulates: `pip install tclab`.

Temperatures in the model are rises above the room's. The board's sensors read in steps of 0.32 °C.
"""

from tclab import TCLabModel

from agents import design_experiment, fit_logs
from gym_taskexp import LQR, GreyBox, Parameter, Task, Trajectory


def rates(x, u, p):  # two heaters that warm each other, each under a lagging sensor
    h1, h2, t1, t2 = x
    flow = p.coupling * (h1 - h2)
    return (
        p.gain1 * u[0] - p.loss * h1 - flow,
        p.gain2 * u[1] - p.loss * h2 + flow,
        (h1 - t1) / p.lag,
        (h2 - t2) / p.lag,
    )


def cost(x, u, h):  # ramp the sensors up by 20 and 10 degrees, and hold them there
    ramp = min(h / 100, 1.0)
    return (x[2] - 20 * ramp) ** 2 + (x[3] - 10 * ramp) ** 2 + 0.001 * (u[0] ** 2 + u[1] ** 2)


guesses = {"gain1": 0.02, "gain2": 0.03, "loss": 0.025, "coupling": 0.02, "lag": 80.0}
parameters = {
    name: Parameter(guess, low=guess / 5, high=guess * 5, std=guess / 2)
    for name, guess in guesses.items()
}
parameters["room"] = Parameter(23.0, std=2.0)

task = Task(
    model=GreyBox(
        rates=rates,
        sample_time=4.0,
        parameters=parameters,
        measure=lambda x, u, p: (p.room + x[2], p.room + x[3]),
        outputs=["T1", "T2"],
        sensor_var=0.01,
        start_std=0.0,
    ),
    states=["heater1", "heater2", "sensor1", "sensor2"],
    inputs=["Q1", "Q2"],
    cost=cost,
    horizon=150,
    power=None,
    bounds=(0, 100),
    state_bounds={"sensor1": (None, 25), "sensor2": (None, 25)},
    noise_var=1e-5,
    controller=LQR(),
)


def run(controller, board=TCLabModel):
    """Ten minutes on a cold board."""
    with board(synced=False) as lab:
        readings = [(lab.T1, lab.T2)]
        inputs = []
        for h in range(task.horizon):
            q1, q2 = controller(readings[-1], h)
            inputs.append((lab.Q1(q1), lab.Q2(q2)))
            lab.update(4.0 * (h + 1))
            readings.append((lab.T1, lab.T2))
    return Trajectory(readings, inputs)


if __name__ == "__main__":
    logs = []
    while not (design := design_experiment(task, logs, target=0.2)).is_met:
        print(design)
        logs.append(run(lambda y, h: design.inputs[h]))
    fit = fit_logs(task, logs)
    print(fit)
    controlled = run(fit.controller)
