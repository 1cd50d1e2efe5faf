import numpy as np
import pytest
import torch
from scipy import integrate, stats
from support import close, tensor
from torch._subclasses.fake_tensor import FakeTensorMode

from torchfrontier.likelihoods import composed, cosine, kalman


@pytest.mark.parametrize(
    ("sigma_u", "mu", "eta"), [(0.5, 0.0, 0.0), (0.3, 0.8, 0.1), (1.5, -4.0, -0.2), (0.1, 3.0, 0.0)]
)
@pytest.mark.parametrize("offset", [-1.0, 0.0, 1.5])
def test_density_and_moments_equal_numerical_integration(sigma_u, mu, eta, offset):
    mask, sigma_v = np.array([True, False, True, True]), 0.4
    residual, g = (offset + np.array([0.1, 0.0, -0.3, 0.2])) * mask, np.exp(eta * np.arange(4)[::-1]) * mask
    prior = stats.truncnorm(-mu / sigma_u, np.inf, mu, sigma_u)
    u = np.linspace(0, 6, 60_001)
    joint = np.exp(prior.logpdf(u) + stats.norm.logpdf(residual + g * u[:, None], 0, sigma_v)[:, mask].sum(-1))
    density = integrate.simpson(joint, x=u)

    arguments = tensor(g), tensor(sigma_v), tensor(sigma_u), tensor(mu)
    posterior = composed.posterior(tensor(residual), *arguments)
    close(composed.firm_loglik(tensor(residual), torch.tensor(mask), *arguments), np.log(density))
    close(posterior.mean(), integrate.simpson(joint * u, x=u) / density)
    close(posterior.log_efficiency(tensor(g)).exp(), integrate.simpson(joint * np.exp(-g[:, None] * u), x=u) / density)
    below = integrate.cumulative_simpson(joint, x=u, initial=0) / density
    close([np.interp(posterior.quantile(p).item(), u, below) for p in (0.025, 0.975)], [0.025, 0.975], 1e-5)


def test_no_inefficiency_is_the_normal_likelihood():
    residual = tensor([0.3, -1.0])
    loglik = composed.firm_loglik(residual, torch.ones(2).bool(), torch.ones(2).double(), *tensor([500.0, 0.0, 0.0]))
    close(loglik, stats.norm.logpdf(residual, 0, 500).sum(), 1e-12)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_far_tails_stay_finite(dtype):
    residual = tensor([[40.0, 0, 0, 0], [-40.0, 0, 0, 0], [40.0] * 4, [-400.0] * 4], dtype).requires_grad_()
    parameters, weights = tensor([1.0, 10.0, 0.0], dtype).requires_grad_(), torch.ones(4, dtype=dtype)
    loglik = composed.firm_loglik(residual, torch.ones(4).bool(), weights, *parameters)
    efficiency = composed.posterior(residual, weights, *parameters).log_efficiency(weights).exp()
    (loglik.sum() + efficiency.sum()).backward()
    assert all(values.isfinite().all() for values in (loglik, residual.grad, parameters.grad))
    assert 0.99 < efficiency[2, 0] < 1


def test_likelihoods_keep_to_the_device_of_their_inputs():
    with FakeTensorMode():
        series, spread = torch.ones(2, 3, 4, device="cuda").double(), torch.ones(2, 1, 1, device="cuda").double()
        mask = series > 0
        posterior = composed.posterior(series, series, spread, spread, spread)
        outputs = [
            composed.firm_loglik(series, mask, series, spread, spread, spread),
            posterior.log_efficiency(series),
            posterior.quantile(0.1),
            posterior.mean(),
            kalman.loglik_terms(series, mask, spread, spread),
            *kalman.smoothed(series, mask, spread, spread),
            cosine.smoothed_means(series, spread, spread),
        ]
    assert all(output.device.type == "cuda" for output in outputs)
