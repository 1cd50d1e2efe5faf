import numpy as np
import pytest
import torch
from scipy.interpolate import make_smoothing_spline
from support import close

from torchfrontier.core.numerics.roughness import roughness

PERIODS = 40  # more than one word of a pattern's key


@pytest.fixture
def patterns():
    rows = np.random.default_rng(0).random((6, PERIODS)) > 0.4
    rows[0], rows[1, :9], rows[2] = True, False, rows[3]
    rows[2, -1] = not rows[3, -1]
    return rows


@pytest.mark.parametrize("kappa", [1 / 9, 4.0, 1e4])
def test_the_smoother_is_scipys_smoothing_spline(patterns, kappa):
    penalty = roughness(torch.from_numpy(patterns)[None], "cubic_spline")
    values = np.random.default_rng(1).normal(size=PERIODS).cumsum()
    for row, smoother in zip(
        patterns, penalty.smoother(torch.tensor([kappa], dtype=torch.float64))[0].numpy(), strict=True
    ):
        times = np.flatnonzero(row)
        close((smoother @ values)[row], make_smoothing_spline(times, values[row], lam=kappa)(times), 1e-9)
        assert (smoother[~row] == 0).all()


@pytest.mark.parametrize(("name", "order"), [("first_differences", 1), ("second_differences", 2)])
def test_a_difference_penalty_has_its_unobserved_periods_integrated_out(patterns, name, order):
    penalty = roughness(torch.from_numpy(patterns)[None], name)
    differences = np.diff(np.eye(PERIODS), order, axis=0)
    for row, matrix, logs in zip(
        patterns,
        ((penalty.vectors * penalty.values[..., None]).mT @ penalty.vectors)[0],
        penalty.log_determinant[0],
        strict=True,
    ):
        seen, unseen = differences[:, row], differences[:, ~row]
        expected = seen.T @ (seen - unseen @ np.linalg.pinv(unseen) @ seen)
        close(matrix.numpy()[np.ix_(row, row)], expected, 1e-9)
        close(logs, -np.linalg.slogdet(expected[order:, order:])[1], 1e-8)


@pytest.mark.parametrize("periods", [1, 2, 5])
def test_two_points_or_fewer_are_not_smoothed(periods):
    pattern = (torch.arange(periods) < torch.arange(3)[:, None])[None]
    penalty = roughness(pattern, "cubic_spline")
    assert (penalty.values == 0).all()
    close(penalty.smoother(torch.ones(1)), torch.diag_embed(pattern.double()))
