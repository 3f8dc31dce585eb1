import gymnasium as gym
import numpy as np
import pytest
from conftest import rng

from gym_taskexp import InputError
from gym_taskexp.systems import ENV_IDS


def vector(name, mode):
    return gym.make_vec(ENV_IDS[name], 3, vectorization_mode=mode, horizon=4)


@pytest.mark.parametrize(("name", "tolerance"), [("drone", 1e-12), ("heaters", 1e-4)])
def test_with_a_list_of_seeds_each_copy_meets_a_single_envs_noise(name, tolerance):
    native, single = vector(name, "vector_entry_point"), vector(name, "sync")
    for seeds in ([5, 9, 5], None, [None, 2, None]):
        np.testing.assert_allclose(native.reset(seed=seeds)[0], single.reset(seed=seeds)[0])
        for actions in rng().uniform(0, 1, (7, *native.action_space.shape)):  # past an autoreset
            ours, theirs = native.step(actions), single.step(actions)
            np.testing.assert_allclose(ours[0], theirs[0], atol=tolerance)


def test_seeds_may_be_numpy_integers_and_bad_ones_are_named():
    envs = vector("heaters", "vector_entry_point")
    listed, shared = envs.reset(seed=[0, 1, 2])[0], envs.reset(seed=3)[0]
    assert np.array_equal(envs.reset(seed=np.arange(3))[0], listed)
    assert np.array_equal(envs.reset(seed=np.int64(3))[0], shared)
    with pytest.raises(InputError, match="2 entries: give one, or 3"):
        envs.reset(seed=[1, 2])
    with pytest.raises(InputError, match="each seed is -1"):
        envs.reset(seed=[1, 2, -1])
