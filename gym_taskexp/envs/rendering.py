"""Frames that show the state, the goal, the path so far and the energy left."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from gymnasium.error import DependencyNotInstalled
from numpy.typing import NDArray
from PIL import Image, ImageDraw, ImageFont

from gym_taskexp.checks import Array
from gym_taskexp.systems.base import View
from gym_taskexp.task import Task

FRAMES_PER_SECOND = 10
Frame = NDArray[np.uint8]

_SIZE = 400
_ZOOM = 2  # drawn larger, then reduced, for smooth lines
_LEFT, _TOP, _RIGHT, _BOTTOM = (_ZOOM * edge for edge in (56, 44, 380, 368))
_INK, _FAINT, _PATH, _GOAL, _ENERGY = "#222222", "#dddddd", "#0072B2", "#009E73", "#E69F00"


def default_view(task: Task) -> View:
    return View() if task.state_dim == 1 else View(across=0, up=1)


class Renderer:
    def __init__(self, task: Task, view: View) -> None:
        self.task, self.view = task, view
        self._is_open = False

    def draw(self, observations: Array) -> Frame:
        """The frame after the episode's `observations` so far."""
        image = Image.new("RGB", (_ZOOM * _SIZE,) * 2, "white")
        pen = ImageDraw.Draw(image)
        pen.font = ImageFont.load_default(13 * _ZOOM)
        view, rows = self.view, np.nan_to_num(observations).clip(-1e12, 1e12)
        across = np.arange(len(rows)) if view.across is None else rows[:, view.across]
        path = np.column_stack([across, rows[:, view.up]])
        low, high = self._window(path)

        def pixel(point: Any) -> tuple[float, float]:
            x, y = (np.asarray(point) - low) / (high - low)
            return _LEFT + x * (_RIGHT - _LEFT), _BOTTOM - y * (_BOTTOM - _TOP)

        for level in view.landmarks:
            pen.line([pixel((low[0], level)), pixel((high[0], level))], _FAINT, 2 * _ZOOM)
        if view.goal is not None:
            if view.across is None:
                ends = [pixel((side[0], view.goal[0])) for side in (low, high)]
                pen.line(ends, _GOAL, 2 * _ZOOM)
                x, y = ends[0][0] + 10 * _ZOOM, ends[0][1]
            else:
                x, y = pixel(view.goal)
                pen.circle((x, y), 7 * _ZOOM, outline=_GOAL, width=2 * _ZOOM)
            pen.text((x, y - 10 * _ZOOM), "goal", _GOAL, anchor="ls")
        self._draw_axes(pen, low, high)
        pen.line([pixel(point) for point in path], _PATH, 2 * _ZOOM, joint="curve")
        x, y = pixel(path[-1])
        pen.circle((x, y), 5 * _ZOOM, _PATH)
        if view.heading is not None:
            angle, length = rows[-1, view.heading], 16 * _ZOOM
            nose = x + length * math.cos(angle), y - length * math.sin(angle)
            pen.line([(x, y), nose], _INK, 2 * _ZOOM)
        self._draw_status(pen, len(rows) - 1, rows[-1, -1])
        return np.array(image.reduce(_ZOOM))

    def show(self, frame: Frame) -> None:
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
        window = pygame.display.get_surface() or pygame.display.set_mode((_SIZE, _SIZE))
        window.blit(pygame.surfarray.make_surface(frame.swapaxes(0, 1)), (0, 0))
        pygame.event.pump()
        pygame.display.flip()
        pygame.time.wait(1000 // FRAMES_PER_SECOND)

    def close(self) -> None:
        if self._is_open:
            import pygame

            pygame.display.quit()
            self._is_open = False

    def _window(self, path: Array) -> tuple[Array, Array]:
        """Limits that hold the path and the goal, and grow in steps so that frames sit still."""
        view = self.view
        goal = path[0] if view.goal is None or view.across is None else np.array(view.goal)
        centre = (path[0] + goal) / 2
        offsets = np.abs(np.vstack([path, goal]) - centre)
        needed = 1.1 * (offsets[:, 1] if view.across is None else offsets).max()
        reach = view.span * 1.5 ** math.ceil(math.log(max(needed / view.span, 1.0), 1.5))
        low, high = centre - reach, centre + reach
        if view.across is None:
            low[0], high[0] = 0, self.task.horizon
        return low, high

    def _draw_axes(self, pen: ImageDraw.ImageDraw, low: Array, high: Array) -> None:
        names, gap = self.task.state_names, 5 * _ZOOM
        across = "step" if self.view.across is None else names[self.view.across]
        pen.rectangle((_LEFT, _TOP, _RIGHT, _BOTTOM), outline=_INK, width=_ZOOM)
        for place, text, anchor in (
            ((_LEFT, _BOTTOM + gap), f"{low[0]:.3g}", "la"),
            (((_LEFT + _RIGHT) / 2, _BOTTOM + gap), across, "ma"),
            ((_RIGHT, _BOTTOM + gap), f"{high[0]:.3g}", "ra"),
            ((_LEFT - gap, _BOTTOM), f"{low[1]:.3g}", "rs"),
            ((_LEFT - gap, (_TOP + _BOTTOM) / 2), names[self.view.up], "rm"),
            ((_LEFT - gap, _TOP), f"{high[1]:.3g}", "ra"),
        ):
            pen.text(place, text, _INK, anchor=anchor)

    def _draw_status(self, pen: ImageDraw.ImageDraw, step: int, energy: float) -> None:
        left, top, bottom = _RIGHT - 120 * _ZOOM, 16 * _ZOOM, 30 * _ZOOM
        middle = (top + bottom) / 2
        pen.text((_LEFT, middle), f"step {step}/{self.task.horizon}", _INK, anchor="lm")
        pen.text((left - 6 * _ZOOM, middle), "energy left", _INK, anchor="rm")
        pen.rectangle((left, top, left + energy * (_RIGHT - left), bottom), _ENERGY)
        pen.rectangle((left, top, _RIGHT, bottom), outline=_INK, width=_ZOOM)
