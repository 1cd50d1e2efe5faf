import numpy as np
import pytest
import torch
from support import close, dense_level, tensor

from torchfrontier.likelihoods import cosine, kalman

SPREADS = [(0.7, 0.3), (0.0, 0.5), (0.5, 0.0), (1e-4, 2.0)]


@pytest.mark.parametrize(("sigma_v", "sigma_level"), SPREADS)
@pytest.mark.parametrize("seed", range(3))
def test_filter_and_smoother_equal_the_dense_normal(seed, sigma_v, sigma_level):
    rng = np.random.default_rng(seed)
    residual, mask = 100 + rng.normal(size=(12, 9)), rng.random((12, 9)) < rng.uniform(0.2, 1, (12, 1))
    mask[:, 5] |= ~mask.any(-1)
    arguments = tensor(residual * mask), torch.tensor(mask), tensor([sigma_v]), tensor([sigma_level])
    loglik, smoothed, filtered = (
        kalman.loglik_terms(*arguments).sum(-1),
        kalman.smoothed(*arguments),
        kalman.filtered(*arguments),
    )
    for firm in range(12):
        times = mask[firm].nonzero()[0]
        expected = dense_level(residual[firm, times], times, sigma_v, sigma_level)
        for actual, value in zip((loglik[firm], *(part[firm, times] for part in smoothed)), expected, strict=True):
            close(actual, value)
        for seen, time in enumerate(times, 1):
            _, mean, variance = dense_level(residual[firm, times[:seen]], times[:seen], sigma_v, sigma_level)
            close([filtered.mean[firm, time], filtered.variance[firm, time]], [mean[-1], variance[-1]])


@pytest.mark.parametrize(("sigma_v", "sigma_level"), SPREADS)
@pytest.mark.parametrize("periods", [2, 7, 60])
def test_the_cosine_basis_equals_the_recursion(periods, sigma_v, sigma_level):
    variables = tensor(np.random.default_rng(0).normal(size=(1, 3, 5, periods)))
    mask, spreads = torch.ones(1, 1, 5, periods, dtype=torch.bool), (tensor([[[sigma_v]]]), tensor([[[sigma_level]]]))
    close(cosine.smoothed_means(variables[:, 0], *spreads), kalman.smoothed(variables[:, 0], mask[:, 0], *spreads).mean)

    gram, log_determinant = kalman.cross_products(variables, mask, *(spread[None] ** 2 for spread in spreads))
    eigenvalues = cosine.eigenvalues(periods, variables)
    variances = sigma_level**2 + eigenvalues * sigma_v**2
    close((cosine.spectral_cross_products(variables) * (eigenvalues / variances)[:, None, None]).sum(1), gram)
    close(5 * variances.log().sum(), log_determinant[0])
