"""The methods of a compiled model: how it takes a step, and how it is measured.

Each is `method(model, points, theta, work)`, where `model` is the record of the model's handle.
A step changes `points` in place, and a measurement leaves the outputs in the first rows of `work`.
The last rows of `work` are for the arguments of the user's function. `integrator` has the step of
a differential equation.
"""

from __future__ import annotations

from typing import Any

from gym_taskexp.checks import Array
from gym_taskexp.compile import call, inlined, routine
from gym_taskexp.models.dead_time import acting_input, shift_queue
from gym_taskexp.models.layout import given_input, held_input, ramp_rows
from gym_taskexp.numerics.small_matrices import add_rows, copy_rows


@inlined
def room_for_arguments(model: Any, work: Array) -> Array:
    return work[model.work_rows - model.argument_rows :]


@routine
def begin_step(model: Any, points: Array, theta: Array, arguments: Array) -> None:
    """Fill `arguments` with [x, the input that acts now, d], and move the memory on a step."""
    copy_rows(points, arguments, model.argument_rows)
    if model.queue_length:
        acting_input(model, points, theta, given_input(model, arguments))
        shift_queue(model, points)
    if model.holds_input:
        copy_rows(given_input(model, arguments), held_input(model, points), model.input_dim)
        if model.has_ramps:
            add_rows(ramp_rows(model, points)[: model.input_dim], held_input(model, points))


@routine
def direct_step(model: Any, points: Array, theta: Array, work: Array) -> None:
    """x' = step(x, u, θ)."""
    arguments = room_for_arguments(model, work)
    begin_step(model, points, theta, arguments)
    call(model.function, arguments, theta, 0, points)


@routine
def product_step(model: Any, points: Array, theta: Array, work: Array) -> None:
    """x' = A φ(x, u), where θ is A row by row. φ is left in the first rows of `work`."""
    arguments = points
    if model.queue_length:
        arguments = room_for_arguments(model, work)
        begin_step(model, points, theta, arguments)
    call(model.function, arguments, theta, 0, work)
    width = model.function.result_rows
    for i in range(model.state_dim):
        state = points[i]
        coefficients = theta[i * width : (i + 1) * width]
        for k in range(len(state)):
            state[k] = 0.0
        if theta.shape[1] == 1:
            _add_shared_products(coefficients, work, state)
        else:
            for j in range(width):
                for k in range(len(state)):
                    state[k] += coefficients[j, k] * work[j, k]


@routine
def _add_shared_products(coefficients: Array, features: Array, total: Array) -> None:
    """total += Σⱼ coefficients[j] features[j], four terms at a time to spare loads and stores."""
    grouped = len(coefficients) // 4 * 4
    for j in range(0, grouped, 4):
        a = coefficients[j, 0]
        b = coefficients[j + 1, 0]
        c = coefficients[j + 2, 0]
        d = coefficients[j + 3, 0]
        for k in range(len(total)):
            half = total[k] + a * features[j, k] + b * features[j + 1, k]
            total[k] = half + c * features[j + 2, k] + d * features[j + 3, k]
    for j in range(grouped, len(coefficients)):
        a = coefficients[j, 0]
        for k in range(len(total)):
            total[k] += a * features[j, k]


@routine
def read_state(model: Any, points: Array, theta: Array, work: Array) -> None:
    """y = x."""
    copy_rows(points, work, model.state_dim)


@routine
def read_sensor(model: Any, points: Array, theta: Array, work: Array) -> None:
    """y = measure(x, u, θ), where u is the input that the sensor feels."""
    arguments = points
    if model.holds_input:
        arguments = room_for_arguments(model, work)
        copy_rows(points, arguments, model.argument_rows)
        felt_input = given_input(model, arguments)
        if model.reads_new_input:
            acting_input(model, points, theta, felt_input)
        else:
            copy_rows(held_input(model, points), felt_input, model.input_dim)
    call(model.sensor, arguments, theta, 0, work)
