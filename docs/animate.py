"""Draws the benchmarks' animation: six episodes of each agent, after ten to learn from."""

from pathlib import Path

import gymnasium as gym
import numpy as np
from PIL import Image, ImageDraw, ImageFont

from agents import make_agent


def film(name):
    env = gym.make("gym_taskexp:TaskExp-Bump-v0", render_mode="rgb_array_list")
    agent = make_agent(name, env.unwrapped.task, seed=0)
    agent.explore(env, 10)
    frames = []
    for _ in range(6):
        agent.explore(env, 1)
        frames += env.render()
    return frames


def captioned(left, right):
    side_by_side = np.hstack([left, right])
    with_margin = np.pad(side_by_side, ((24, 0), (0, 0), (0, 0)), mode="edge")
    image = Image.fromarray(with_margin)
    font = ImageFont.load_default(18)
    for centre, title in ((218, "task-driven"), (618, "Gaussian")):
        ImageDraw.Draw(image).text((centre, 8), title, fill="black", font=font, anchor="ma")
    return image.quantize(64)


first, *rest = map(captioned, film("task_driven"), film("gaussian"))
path = Path(__file__).parent / "images" / "explorers.gif"
first.save(path, save_all=True, append_images=rest, duration=220, loop=0, optimize=True)
