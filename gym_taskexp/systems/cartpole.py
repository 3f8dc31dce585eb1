"""A pole on a cart, to be swung up from hanging and balanced."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy.linalg import solve_discrete_are

from gym_taskexp.checks import Array
from gym_taskexp.control.parametric.closed_form import ClosedForm
from gym_taskexp.models.greybox import GreyBox
from gym_taskexp.systems.base import Scene, Shape, System, View, rough
from gym_taskexp.task import Task

SAMPLE_TIME = 0.05
MAX_FORCE = 20.0
STATE_WEIGHTS = (1.0, 0.1, 10.0, 0.1)
INPUT_WEIGHT = 0.05
# The swing's free constants, as `law` unpacks them. They were set on the true system for a low cost
# that is nearly level in the estimate, so that an error seldom lowers it.
SWING = (2.15, 1.29, -0.238, 0.942, 10.9, 3.36, 0.374, 6.46)


def rates(x: Any, u: Array, p: Any) -> tuple[float, ...]:
    sin, cos = math.sin(x[2]), math.cos(x[2])
    tipping = p.gravity * sin - p.length * p.pole_friction * x[3]
    force = (
        u[0] - p.cart_friction * x[1] + p.pole_mass * (p.length * x[3] ** 2 * sin - tipping * cos)
    )
    acceleration = force / (p.cart_mass + p.pole_mass * sin * sin)
    return x[1], acceleration, x[3], (tipping - acceleration * cos) / p.length


def step(x: Array, u: Array, p: Any) -> tuple[float, ...]:
    """The midpoint rule, which is several times cheaper than an integrator with error control."""
    h = SAMPLE_TIME
    k = rates(x, u, p)
    midpoint = x[0], x[1] + h / 2 * k[1], x[2] + h / 2 * k[2], x[3] + h / 2 * k[3]
    k = rates(midpoint, u, p)
    return x[0] + h * k[0], x[1] + h * k[1], x[2] + h * k[2], x[3] + h * k[3]


def cost(x: Array, u: Array) -> float:
    """Quadratic near upright, where 2 (1 − cos angle) is the angle squared."""
    q = STATE_WEIGHTS
    tilt = 2 * (1 - math.cos(x[2]))
    state = q[0] * x[0] ** 2 + q[1] * x[1] ** 2 + q[2] * tilt + q[3] * x[3] ** 2
    return state + INPUT_WEIGHT * u[0] ** 2


def law(x: Array, k: Array) -> float:
    """`k` is the model's parameters, the LQR's gains, and the swing's constants."""
    cart_mass, pole_mass, length, cart_friction, pole_friction, gravity = k[:6]
    reach, pumping, surplus, kick, spring, damper, catch, sharpness = k[10:]
    sin, cos = math.sin(x[2]), math.cos(x[2])
    # The rate at which a coasting pole closes on upright. `energy` is 0 on that path, so it counts
    # what friction will still take.
    closing = pole_friction / 2 + math.sqrt(pole_friction**2 / 4 + gravity / length)
    energy = 0.5 * (x[3] / closing) ** 2 + cos - 1 - surplus
    pump = reach * gravity * math.tanh(pumping * energy * (x[3] * cos + kick))
    acceleration = pump - spring * x[0] - damper * x[1]
    tipping = gravity * sin - length * pole_friction * x[3]
    swing = (cart_mass + pole_mass * sin * sin) * acceleration + cart_friction * x[1]
    swing -= pole_mass * (length * x[3] ** 2 * sin - tipping * cos)
    tilt = x[2] - 2 * math.pi * np.rint(x[2] / (2 * math.pi))
    balance = -(k[6] * x[0] + k[7] * x[1] + k[8] * tilt + k[9] * x[3])
    # A blend, not a switch, keeps the cost smooth in the parameters.
    share = 1 / (1 + math.exp(sharpness * (catch - cos)))
    return share * balance + (1 - share) * swing


def rule(parameters: Array) -> Array:
    cart_mass, pole_mass, length, cart_friction, pole_friction, gravity = parameters
    # The rates about upright, as rows over [x, u].
    tipping = np.array([0, 0, gravity, -length * pole_friction, 0])
    acceleration = (np.array([0, -cart_friction, 0, 0, 1]) - pole_mass * tipping) / cart_mass
    jacobian = np.eye(5, k=1)
    jacobian[1] = acceleration
    jacobian[3] = (tipping - acceleration) / length
    euler = SAMPLE_TIME * jacobian
    midpoint_rule = np.eye(5) + euler + euler @ euler / 2
    a, b = np.hsplit(midpoint_rule[:4], [4])
    try:
        cost_to_go = solve_discrete_are(a, b, np.diag(STATE_WEIGHTS), INPUT_WEIGHT)
        gains = (b.T @ cost_to_go @ a / (INPUT_WEIGHT + b.T @ cost_to_go @ b))[0]
    except ValueError:  # no such cart can be balanced
        gains = np.full(4, np.nan)
    return np.concatenate([parameters, gains, SWING])


def scene(states: Array, parameters: Array) -> Scene:
    length = parameters[2]
    position = states[:, 0]
    angle = states[:, 2]
    tips = np.column_stack([position + length * np.sin(angle), length * np.cos(angle)])
    pivot = np.array([position[-1], 0.0])
    body = pivot + np.array([(-0.3, -0.1), (0.3, -0.1), (0.3, 0.1), (-0.3, 0.1)])
    shapes = [
        Shape(np.array([(-1e3, -0.24), (1e3, -0.24)]), 0.02, "ground"),
        Shape(np.array([(0.0, length)]), 0.13, "goal"),
        Shape(body, 0.0, "body"),
        *(Shape(pivot + np.array([(side, -0.15)]), 0.07, "body") for side in (-0.18, 0.18)),
        Shape(np.array([pivot, tips[-1]]), 0.025, "path"),
    ]
    return Scene(tips, shapes, ("position", "height"), centre=(0.0, 0.0))


def system() -> System:
    """A cart that must swing its pole up, and balance it at the origin.

    Dynamics: a point mass m on a rod of length ℓ, at angle β from upright, on a cart of mass M:
        (M + m) a + m ℓ (α cos β − ω² sin β) = u − cart_friction v, and
        a cos β + ℓ α = g sin β − ℓ pole_friction ω, where a and α are the accelerations. A step
        is 0.05 s by the midpoint rule. Its noise is 0.005 on the position and β, 0.05 on v and ω.
    Action: the force u, within ±20 N. Observation: the position, v, β (wrapped) and ω, then the
        shares of steps and of energy left.
    Reward: −position² − 0.1 v² − 20 (1 − cos β) − 0.1 ω² − 0.05 u².
    Start: hanging at rest. End: after 80 steps.
    Sources: the six parameters are those of Lee, Ziemann, Pappas and Matni (2024); the rest is
        ours. The pole's friction is a rate, since as a torque, 1 would not let it swing at all.
    """
    guesses = {
        "cart_mass": 1.4,
        "pole_mass": 0.14,
        "length": 0.69,
        "cart_friction": 0.69,
        "pole_friction": 1.4,
        "gravity": 13.0,
    }
    parameters = {name: rough(guess) for name, guess in guesses.items()}
    model = GreyBox(
        step=step, sample_time=SAMPLE_TIME, parameters=parameters, sensor_var=0.0, start_std=0.0
    )
    task = Task(
        model=model,
        cost=cost,
        states=["position", "speed", "angle", "spin"],
        inputs=["force"],
        angles=["angle"],
        horizon=80,
        power=4.0,
        bounds=(-MAX_FORCE, MAX_FORCE),
        noise_var=(2.5e-5, 2.5e-3, 2.5e-5, 2.5e-3),
        start=(0.0, 0.0, math.pi, 0.0),
        controller=ClosedForm(law, rule),
    )
    return System(
        task,
        true_parameters=np.array([1.0, 0.1, 1.0, 1.0, 1.0, 9.81]),
        episodes=8,
        view=View(span=2.0, scene=scene, mapped=(0, None)),
    )
