"""The tutorial's task: a water bath on a hot plate, of which only the water is measured."""

from gym_taskexp import LQR, GreyBox, Parameter, Task


def rates(x, u, p):
    plate, water = x
    flow = p.contact * (plate - water)  # W
    return (u[0] - flow) / p.capacity, (flow - p.loss * (water - 20)) / 2090  # 0.5 kg of water


def cost(x, u, h):
    target = 20 + min(h / 2, 30)  # up by 3 degrees a minute, and hold 50
    return (x[1] - target) ** 2 + 1e-5 * u[0] ** 2


task = Task(
    model=GreyBox(
        rates=rates,
        sample_time=10.0,
        parameters={
            "capacity": Parameter(600, 100, 3000, std=200),  # J/K
            "contact": Parameter(8, 1, 30, std=2),  # W/K
            "loss": Parameter(1.5, 0.1, 10, std=1),  # W/K
        },
        measure=lambda x, u, p: (x[1],),
        outputs=["water"],
        start_std=0.2,
    ),
    states=["plate", "water"],
    inputs=["watts"],
    cost=cost,
    horizon=90,
    start=[20, 20],
    bounds=(0, 600),
    power=None,
    state_bounds={"plate": (None, 100)},
    max_change=200,
    controller=LQR(),
)
