import numpy as np
import pytest
import torch
from support import close

import torchfrontier as tfr
from torchfrontier.simulation.designs import DESIGNS

T = 12
t = np.arange(1, T + 1)
HALF_NORMAL = np.sqrt(2 / np.pi)


def gram(*functions):
    return sum(np.outer(function, function) for function in functions)


# The mean and the second moments over time of a firm's effect, from the papers' definitions.
MOMENTS = {
    "dks1": (0 * t, gram(t**0)),
    "dks2": (0 * t, gram(t**0, t / T, (t / T) ** 2)),
    "dks3": (0 * t, 1 + np.cos(2 * np.pi * (t - t[:, None]) / T) + np.cos(4 * np.pi * (t - t[:, None]) / T)),
    "dks4": (-HALF_NORMAL * np.exp(0.5 * (T - t) / T), gram(np.exp(0.5 * (T - t) / T))),
    "dks5": (0 * t, np.minimum.outer(t, t)),
    "kss1": (0 * t, gram(t**0, t, t**2) / 1e4),
    "kss2": (-HALF_NORMAL * np.exp(0.15 * (T - t)), gram(np.exp(0.15 * (T - t)))),
    "kss3": (0 * t, np.cos(np.pi * (t - t[:, None]) / 4)),
    "kss4": (-HALF_NORMAL * t**0, gram(t**0)),
}


@pytest.mark.parametrize("name", DESIGNS)
def test_effects_and_noise_have_the_papers_moments(name):
    drawn = DESIGNS[name](tfr.Random(0), 2000, 30, T)
    effect = drawn.effect.expand_as(drawn.y).flatten(0, 1).numpy()
    mean, second = MOMENTS[name]
    scale = np.sqrt(np.diag(second))
    close((effect.mean(0) - mean) / scale, 0, 0.02)
    close((effect.T @ effect / len(effect) - second) / np.outer(scale, scale), 0, 0.03)
    noise = (drawn.y - 0.5 * drawn.x.sum(-1) - drawn.effect).flatten(0, 1)
    close(noise.T @ noise / len(noise), np.eye(T), 0.03)
    assert drawn.one_sided == (effect <= 0).all()


def test_regressors_are_a_stationary_var_about_three_means():
    x = DESIGNS["dks1"](tfr.Random(0), 20_000, 6, 3).x
    close(x.mean((0, 2, 3)), [5, 7.5, 10] * 2, 0.005)
    x = (x - x.mean((0, 2, 3))[:, None, None]).flatten(0, 1).numpy()
    transition = np.array([[0.4, 0.05], [0.05, 0.4]])
    stationary = np.linalg.inv(np.eye(2) - transition @ transition)
    for period in range(3):
        close(x[:, period].T @ x[:, 0] / len(x), np.linalg.matrix_power(transition, period) @ stationary, 0.015)


def test_a_stream_depends_on_its_whole_key_and_on_nothing_else():
    assert torch.equal(tfr.Random(1, "a").normal(5), tfr.Random(1, "a").normal(5))
    assert len({tfr.Random(*key).uniform(1).item() for key in [(1, "a"), (1, "b"), (2, "a"), (1 + 2**32, "a")]}) == 4
