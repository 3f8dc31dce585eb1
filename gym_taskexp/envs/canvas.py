"""A square frame with axes, on which things are drawn in a system's own units."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageDraw, ImageFont

from gym_taskexp.checks import Array

Pixels = NDArray[np.uint8]

SIZE = 400
INK = "#222222"
FAINT = "#dddddd"
PATH = "#0072B2"
GOAL = "#009E73"
ENERGY = "#E69F00"
BOUND = "#B2182B"
_ZOOM = 2  # drawn larger, then reduced, for smooth lines
_LEFT, _TOP, _RIGHT, _BOTTOM = (_ZOOM * edge for edge in (56, 44, 380, 368))


class Canvas:
    """Shows from `low` to `high`. Widths, radii and shifts are in pixels."""

    def __init__(self, low: Array, high: Array) -> None:
        self.low, self.high = low, high
        self.scale = (_RIGHT - _LEFT) / _ZOOM / (high[0] - low[0])  # pixels a unit, across
        self._image = Image.new("RGB", (_ZOOM * SIZE,) * 2, "white")
        self._pen = ImageDraw.Draw(self._image)
        self._pen.font = ImageFont.load_default(13 * _ZOOM)

    def line(self, points: Any, colour: str, width: float = 2) -> None:
        self._pen.line(self._pixels(points), colour, max(round(width * _ZOOM), 1), joint="curve")

    def level(self, height: float, colour: str) -> None:
        self.line([(self.low[0], height), (self.high[0], height)], colour)

    def wall(self, axis: int, level: float, colour: str) -> None:
        """A dashed line, at which the coordinate `axis` is `level`."""
        if not self.low[axis] <= level <= self.high[axis]:
            return
        points = np.linspace(self.low, self.high, 60)
        points[:, axis] = level
        for dash in points.reshape(-1, 2, 2):
            self.line(dash, colour, 1.5)

    def polygon(self, points: Any, colour: str) -> None:
        self._pen.polygon(self._pixels(points), colour)

    def disc(self, centre: Any, radius: float, colour: str) -> None:
        self._pen.circle(self._pixels([centre])[0], radius * _ZOOM, colour)

    def ring(self, centre: Any, radius: float, colour: str) -> None:
        self._pen.circle(self._pixels([centre])[0], radius * _ZOOM, None, colour, 2 * _ZOOM)

    def label(self, point: Any, text: str, colour: str, shift: tuple[float, float]) -> None:
        x, y = self._pixels([point])[0]
        self._pen.text((x + shift[0] * _ZOOM, y - shift[1] * _ZOOM), text, colour, anchor="ls")

    def finish(self, across: str, up: str, status: str, energy: float, caption: str) -> Pixels:
        """The frame, with its axes named, and the share of energy left and a caption above them."""
        pen = self._pen
        gap = 5 * _ZOOM
        edge = _ZOOM * SIZE
        for margin in (
            (0, 0, edge, _TOP),
            (0, _BOTTOM, edge, edge),
            (0, 0, _LEFT, edge),
            (_RIGHT, 0, edge, edge),
        ):
            pen.rectangle(margin, "white")
        pen.rectangle((_LEFT, _TOP, _RIGHT, _BOTTOM), outline=INK, width=_ZOOM)
        left = _RIGHT - 120 * _ZOOM
        top = 16 * _ZOOM
        bottom = 30 * _ZOOM
        for place, text, anchor in (
            ((_LEFT, _BOTTOM + gap), f"{self.low[0]:.3g}", "la"),
            (((_LEFT + _RIGHT) / 2, _BOTTOM + gap), across, "ma"),
            ((_RIGHT, _BOTTOM + gap), f"{self.high[0]:.3g}", "ra"),
            ((_LEFT - gap, _BOTTOM), f"{self.low[1]:.3g}", "rs"),
            ((_LEFT - gap, (_TOP + _BOTTOM) / 2), up, "rm"),
            ((_LEFT - gap, _TOP), f"{self.high[1]:.3g}", "ra"),
            ((_LEFT, (top + bottom) / 2), status, "lm"),
            ((_LEFT, _TOP - 3 * _ZOOM), caption, "ls"),
            ((left - 6 * _ZOOM, (top + bottom) / 2), "energy left", "rm"),
        ):
            pen.text(place, text, INK, anchor=anchor)
        pen.rectangle((left, top, left + energy * (_RIGHT - left), bottom), ENERGY)
        pen.rectangle((left, top, _RIGHT, bottom), outline=INK, width=_ZOOM)
        return np.array(self._image.reduce(_ZOOM))

    def _pixels(self, points: Any) -> list[tuple[float, float]]:
        shares = ((np.asarray(points) - self.low) / (self.high - self.low)).clip(-9, 9)
        return [(_LEFT + x * (_RIGHT - _LEFT), _BOTTOM - y * (_BOTTOM - _TOP)) for x, y in shares]
