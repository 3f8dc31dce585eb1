"""Frames of the true state, its bounds, the goal, the path so far, any signals and the energy."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from gymnasium.error import DependencyNotInstalled

from gym_taskexp.checks import Array
from gym_taskexp.envs.canvas import BOUND, FAINT, GOAL, INK, PATH, SIZE, Canvas, Pixels
from gym_taskexp.systems.base import Scene, Shape, View
from gym_taskexp.task import Task

FRAMES_PER_SECOND = 10

_TRACES = (PATH, "#D55E00", "#56B4E9", "#CC79A7", "#777777", INK)
_ROLES = {"ground": "#bbbbbb", "goal": GOAL, "body": INK, "path": PATH}
_TRAIL = "#b3d5e8"


def default_view(task: Task) -> View:
    if not task.dynamics.reads_state:
        return View(traces=tuple(range(task.state_dim))[: len(_TRACES)])
    return View() if task.state_dim == 1 else View(across=0, up=1)


class Renderer:
    def __init__(self, task: Task, view: View, parameters: Array) -> None:
        self.task = task
        self.view = view
        self._parameters = parameters
        self._is_open = False

    def draw(self, snapshots: Array, broken: Sequence[str]) -> Pixels:
        """The frame after the episode's `snapshots` so far: true states, then observations.

        `broken` names what is out of bounds now.
        """
        view = self.view
        rows = np.nan_to_num(snapshots).clip(-1e12, 1e12)
        sizes = np.cumsum([self.task.state_dim, self.task.output_dim])
        states, readings, signals = np.hsplit(rows[:, :-2], sizes)
        if view.traces:
            canvas = self._traces(states, readings)
            axes = ("step", "")
        else:
            canvas, axes = self._map(states)
        if broken:
            canvas.label(canvas.low, f"out of bounds: {', '.join(broken)}", BOUND, (6, 6))
        values = zip(self.task.exogenous_names, signals[-1], strict=True)
        caption = ",  ".join(f"{name} {value:.4g}" for name, value in values)
        status = f"step {len(rows) - 1}/{self.task.horizon}"
        return canvas.finish(*axes, status, rows[-1, -1], caption)

    def show(self, frame: Pixels) -> None:
        try:
            import pygame
        except ImportError:
            raise DependencyNotInstalled(
                'render_mode="human" needs pygame: run `pip install pygame-ce`'
            ) from None
        if not self._is_open or pygame.display.get_surface() is None:
            pygame.display.init()
            pygame.display.set_caption("gym-taskexp")
            self._is_open = True
        window = pygame.display.get_surface() or pygame.display.set_mode((SIZE, SIZE))
        window.blit(pygame.surfarray.make_surface(frame.swapaxes(0, 1)), (0, 0))
        pygame.event.pump()
        pygame.display.flip()
        pygame.time.wait(1000 // FRAMES_PER_SECOND)

    def close(self) -> None:
        if self._is_open:
            import pygame

            pygame.display.quit()
            self._is_open = False

    def _map(self, states: Array) -> tuple[Canvas, tuple[str, str]]:
        view = self.view
        names = self.task.state_names
        is_timed = view.across is None and view.scene is None
        across = np.arange(len(states)) if view.across is None else states[:, view.across]
        scene = Scene(np.column_stack([across, states[:, view.up]]), [])
        if view.scene is not None:
            scene = view.scene(states, self._parameters)
        canvas = Canvas(*self._window(scene, is_timed))
        end = scene.path[-1]
        for level in view.landmarks:
            canvas.level(level, FAINT)
        for axis, state in enumerate(self._axes()):
            for level in self._bounds(state):
                canvas.wall(axis, level, BOUND)
        # Behind a drawn mechanism, the path is only a trail.
        is_trail = any(shape.role == "path" for shape in scene.shapes)
        if is_trail:
            canvas.line(scene.path, _TRAIL, 1)
        for shape in scene.shapes:
            _draw_shape(canvas, shape)
        if view.goal is not None and is_timed:
            canvas.level(view.goal[0], GOAL)
            canvas.label((0, view.goal[0]), "goal", GOAL, (10, 10))
        elif view.goal is not None:
            _draw_shape(canvas, Shape(np.array([view.goal]), 7 / canvas.scale, "goal"))
        if not is_trail:
            canvas.line(scene.path, PATH)
        canvas.disc(end, 5, PATH)
        if view.heading is not None:
            angle = states[-1, view.heading]
            nose = end + 16 / canvas.scale * np.array([math.cos(angle), math.sin(angle)])
            canvas.line([end, nose], INK)
        axes = "step" if view.across is None else names[view.across], names[view.up]
        return canvas, scene.axes or axes

    def _axes(self) -> tuple[int | None, int | None]:
        """The states that a map shows across and up. A scene's coordinates may be no states."""
        view = self.view
        return view.mapped if view.scene is not None else (view.across, view.up)

    def _bounds(self, state: int | None) -> list[float]:
        task = self.task
        return [] if state is None else task.constraint_rows.bounds_of(task.state_names[state])

    def _window(self, scene: Scene, is_timed: bool) -> tuple[Array, Array]:
        """Limits that hold the path and the goal."""
        view = self.view
        path = scene.path
        goal = path[0] if view.goal is None or is_timed else np.array(view.goal)
        centre = (path[0] + goal) / 2 if scene.centre is None else np.array(scene.centre)
        offsets = np.abs(np.vstack([path, goal]) - centre)
        for axis, state in enumerate(self._axes()):
            for level in self._bounds(state):
                offsets[0, axis] = max(offsets[0, axis], abs(level - centre[axis]))
        reach = _grown(view.span, 1.1 * (offsets[:, 1] if is_timed else offsets).max())
        low, high = centre - reach, centre + reach
        if is_timed:
            low[0] = 0
            high[0] = self.task.horizon
        return low, high

    def _traces(self, states: Array, readings: Array) -> Canvas:
        """States and their targets against the step, with what the sensors read as dots."""
        view = self.view
        task = self.task
        steps = np.arange(self.task.horizon + 1)
        names = [task.state_names[i] for i in view.traces]
        values = states[:, list(view.traces)]
        targets = np.array([view.targets(h) if view.targets else () for h in steps.tolist()])
        bounds: dict[float, list[str]] = {}
        for name, state in zip(names, view.traces, strict=True):
            for level in self._bounds(state):
                bounds.setdefault(level, []).append(name)
        fixed = np.concatenate([values[0], targets.ravel(), view.landmarks, list(bounds)])
        unit = np.ptp(fixed) or view.span
        below = _grown(0.1 * unit, 1.1 * (fixed.min() - values.min()))
        above = _grown(0.1 * unit, 1.1 * (values.max() - fixed.max()))
        low, high = fixed.min() - below, fixed.max() + above
        # The legend has the top of the frame to itself.
        entries = len(names) + bool(targets.size)
        high += (high - low) * 0.06 * math.ceil(entries / 3)
        canvas = Canvas(np.array([0, low]), np.array([task.horizon, high]))
        for level in view.landmarks:
            canvas.level(level, FAINT)
            canvas.label((0, level), f"{level:g}", _ROLES["ground"], (4, 3))
        for level, bounded in bounds.items():
            canvas.wall(1, level, BOUND)
            canvas.label((0, level), f"{level:g}: bound on {', '.join(bounded)}", BOUND, (4, 3))
        for target in targets.T:
            canvas.line(np.column_stack([steps, target]), GOAL, 1.5)
        legend = []
        for name, trace, colour in zip(names, values.T, _TRACES, strict=False):
            is_read = name in task.output_names
            canvas.line([*enumerate(trace)], colour, 2 if is_read else 1.5)
            canvas.disc((len(trace) - 1, trace[-1]), 3.5, colour)
            if is_read:
                for point in enumerate(readings[:, task.output_names.index(name)]):
                    canvas.disc(point, 1.5, colour)
            legend.append((name if is_read else f"{name} (hidden)", colour))
        for i, (text, colour) in enumerate([*legend, ("target", GOAL)][:entries]):
            canvas.label((0, high), text, colour, (8 + 106 * (i % 3), -16 - 16 * (i // 3)))
        return canvas


def _grown(least: float, needed: float) -> float:
    """At least `needed`. It grows in steps, so that frames sit still."""
    return least * 1.5 ** math.ceil(math.log(max(needed / least, 1.0), 1.5))


def _draw_shape(canvas: Canvas, shape: Shape) -> None:
    points = shape.points
    radius = shape.radius * canvas.scale
    colour = _ROLES[shape.role]
    if len(points) > 2:
        canvas.polygon(points, colour)
    elif len(points) == 2:
        canvas.line(points, colour, 2 * radius)
    elif shape.role == "body":
        canvas.disc(points[0], radius, colour)
    else:
        canvas.ring(points[0], radius, colour)
    if shape.role == "goal":
        canvas.label(points[0], "goal", colour, (0, radius + 3))
