"""y' = 0.9 y + 0.5 u + w within ±2, which a steady input of 0.4 would leave."""

import dataclasses
import functools

import numpy as np
import small_rig

from gym_taskexp import Prior, TaskEnv

TRUTH = np.array([small_rig.TRUTH])
PRIOR = Prior(guess=TRUTH, std=[[0.03, 0.15, 0.02]])
UNSTABLE = Prior(guess=[[1.2, 0.5, 0.0]], std=[[0.03, 0.05, 0.01]])


@functools.cache
def task(**changes):
    usual = {"noise_var": 0.0025, "state_bounds": (-2, 2), "prior": PRIOR, "horizon": 20}
    return dataclasses.replace(small_rig.task(), **usual | changes)


def drawn_env(task, seed):
    return TaskEnv(task, np.random.default_rng(seed).normal(task.prior.guess, task.prior.std))


def peaks(agent):
    return np.array([np.abs(run.states).max() for run in agent.runs])
