import mpmath
import numpy as np
import pytest
import torch
from scipy import integrate, stats
from support import close, tensor
from torch._subclasses.fake_tensor import FakeTensorMode

from torchfrontier.models.composed import likelihood, tilted
from torchfrontier.models.composed.likelihood import FirmError, Gamma, RowError, TruncatedNormal
from torchfrontier.models.kalman import cosine
from torchfrontier.models.kalman import likelihood as kalman


def priors(family, sigma_u, other, dtype=torch.float64):
    """Ours, and scipy's."""
    if family == "normal":
        ours = TruncatedNormal.of(tensor([sigma_u], dtype), tensor([other], dtype))
        return ours, stats.truncnorm(-other / sigma_u, np.inf, other, sigma_u)
    ours = Gamma(tensor([sigma_u], dtype), None if other is None else tensor([other], dtype))
    return ours, stats.gamma(other or 1, scale=sigma_u)


PRIORS = [
    ("normal", 0.5, 0.0),
    ("normal", 0.3, 0.8),
    ("normal", 1.5, -4.0),
    ("normal", 0.1, 3.0),
    ("gamma", 0.4, None),
    ("gamma", 0.6, 0.3),
    ("gamma", 0.1, 6.0),
]


class Integral:
    """Over u, of the prior times a likelihood. With u = s⁵ the pole of a gamma density vanishes."""

    def __init__(self, prior, log_likelihood):
        self.s = np.linspace(1e-30, 25 ** (1 / 5), 40_001)
        self.u = self.s**5
        self.log_joint = prior.logpdf(self.u) + log_likelihood(self.u)
        self.peak = self.log_joint[self.u > 1e-6].max()
        self.mass = np.exp(self.log_joint - self.peak) * 5 * self.s**4
        self.total = integrate.simpson(self.mass, x=self.s)

    def mean(self, values):
        return integrate.simpson(self.mass * values, x=self.s) / self.total

    def below(self, u):
        return np.interp(
            u ** (1 / 5), self.s, integrate.cumulative_simpson(self.mass, x=self.s, initial=0) / self.total
        )

    def check(self, log_density, posterior):
        close(log_density, np.log(self.total) + self.peak, 1e-6)
        close(posterior.mean() / self.mean(self.u), 1, 1e-6)
        close(posterior.log_efficiency(), np.log(self.mean(np.exp(-self.u))), 1e-6)
        close(posterior.mode(), 0 if getattr(posterior, "shape", 1) < 1 else self.u[self.log_joint.argmax()], 1e-3)
        for probability in (0.025, 0.975):
            limit = posterior.quantile(probability)
            close(self.below(limit.item()), probability, 2e-5)
            close(posterior.probability_below(limit), probability, 1e-6)


@pytest.mark.parametrize("prior", PRIORS)
@pytest.mark.parametrize("offset", [-1.0, 0.0, 1.5])
def test_a_firm_s_density_and_scores_equal_numerical_integration(prior, offset):
    mask, (ours, theirs) = np.array([True, False, True, True]), priors(*prior)
    residual, g = (offset + np.array([0.1, 0.0, -0.3, 0.2])) * mask, np.exp(0.1 * np.arange(4)[::-1]) * mask
    error = FirmError(tensor(0.4), ours, tensor(g))
    integral = Integral(theirs, lambda u: stats.norm.logpdf(residual + g * u[:, None], 0, 0.4)[:, mask].sum(-1))
    integral.check(error.log_density(tensor(residual), torch.tensor(mask)), error.posterior(tensor(residual)))


@pytest.mark.parametrize("prior", PRIORS)
@pytest.mark.parametrize("residual", [-16.0, -2.0, 0.0, 1.0, 16.0])
def test_a_row_s_density_and_scores_equal_numerical_integration_out_to_40_sigma(prior, residual):
    ours, theirs = priors(*prior)
    error = RowError(tensor([0.4]), ours)
    integral = Integral(theirs, lambda u: stats.norm.logpdf(residual + u, 0, 0.4))
    integral.check(error.log_density(tensor([residual])), error.posterior(tensor([residual])))


@pytest.mark.parametrize("prior", PRIORS)
@pytest.mark.parametrize("sigma_v", [0.05, 2.0])
def test_densities_integrate_to_one_with_the_prior_s_moments(prior, sigma_v):
    (ours, theirs), residual = priors(*prior), np.linspace(-30, 16, 4601)
    density = RowError(tensor([sigma_v]), ours).log_density(tensor(residual)).exp().numpy() * 0.01
    close(density.sum(), 1, 1e-8)
    close([-density @ residual, ours.mean().item()], theirs.mean())
    close([density @ (residual + theirs.mean()) ** 2 - sigma_v**2, ours.variance().item()], theirs.var())
    close(ours.log_efficiency().exp(), Integral(theirs, np.zeros_like).mean(np.exp(-Integral(theirs, abs).u)), 1e-6)
    close(ours.quantile(tensor([1e-4, 0.3, 0.9999])), theirs.ppf([1e-4, 0.3, 0.9999]))


def test_the_gamma_with_shape_one_is_the_exponential():
    residual = tensor(np.linspace(-12, 12, 97))
    gamma, exponential = (RowError(tensor([0.3]), priors("gamma", 0.5, shape)[0]) for shape in (1.0, None))
    close(exponential.log_density(residual), stats.exponnorm.logpdf(-residual, 0.5 / 0.3, scale=0.3), 1e-11)
    close(gamma.log_density(residual), exponential.log_density(residual), 1e-10)
    for score in ("mean", "log_efficiency", "mode"):
        close(getattr(gamma.posterior(residual), score)(), getattr(exponential.posterior(residual), score)(), 1e-10)
    close(gamma.posterior(residual).quantile(0.9), exponential.posterior(residual).quantile(0.9))


@pytest.mark.parametrize("shape", [0.05, 0.5, 3.0, 400.0])
def test_the_gamma_s_integral_is_a_parabolic_cylinder_function(shape):
    z = [-1e9, -100, -2, 0, 2, 4, 6, 9, 12, 40]
    with mpmath.workdps(40):
        exact = [
            float(mpmath.loggamma(shape) + mpmath.mpf(t) ** 2 / 4 + mpmath.log(mpmath.pcfd(-shape, -t))) for t in z
        ]
    close(tilted.log_integral(tensor(z), tensor(shape)) - tensor(exact), 0, 2e-8)


def test_the_gamma_s_integral_has_two_derivatives():
    arguments = tensor([-30.0, -1.0, 0.5, 7.0]).requires_grad_(), tensor([0.4, 1.0, 2.0, 9.0]).requires_grad_()
    assert torch.autograd.gradcheck(tilted.log_integral, arguments)
    assert torch.autograd.gradgradcheck(tilted.log_integral, arguments)


@pytest.mark.parametrize("sigma_u", [0.0, 1e-7])
@pytest.mark.parametrize(("family", "other"), [("normal", 0.0), ("gamma", None), ("gamma", 2.0)])
def test_no_inefficiency_is_the_normal_likelihood(family, other, sigma_u):
    residual = tensor([0.3, -1000.0]).requires_grad_()
    error = RowError(tensor([500.0]), priors(family, 1.0, other)[0]._replace(scale=tensor([sigma_u])))
    loglik = error.log_density(residual)
    close(loglik, stats.norm.logpdf([0.3, -1000], 0, 500), 1e-9)
    close(torch.autograd.grad(loglik.sum(), residual)[0], -residual / 500**2, 1e-11)
    close(error.posterior(residual).log_efficiency(), 0, 1e-6 * (sigma_u > 0))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("family", "other"), [("normal", 0.0), ("gamma", None), ("gamma", 0.7)])
def test_far_tails_stay_finite(family, other, dtype):
    residual = tensor([[40.0, 0, 0, 0], [-40.0, 0, 0, 0], [40.0] * 4, [-400.0] * 4], dtype).requires_grad_()
    sigma_v, prior = tensor([1.0], dtype).requires_grad_(), priors(family, 10.0, other, dtype)[0]
    prior.scale.requires_grad_()
    error = FirmError(sigma_v, prior, torch.ones(4, dtype=dtype))
    loglik = error.log_density(residual, torch.ones(4).bool())
    efficiency = error.posterior(residual).log_efficiency().exp()
    (loglik.sum() + efficiency.sum()).backward()
    assert all(values.isfinite().all() for values in (loglik, residual.grad, sigma_v.grad, prior.scale.grad))
    assert 0.99 < efficiency[2, 0] < 1


def test_likelihoods_keep_to_the_device_of_their_inputs():
    with FakeTensorMode():
        series, spread = torch.ones(2, 3, 4, device="cuda").double(), torch.ones(2, 1, 1, device="cuda").double()
        mask, model = series > 0, kalman.StateSpace(spread, spread)
        outputs = [
            kalman.loglik_terms(series, mask, model),
            kalman.smoothed_means(series, mask, model),
            kalman.smoothed_variances(mask, model),
            cosine.smoothed_means(series, spread, spread),
        ]
        for prior in (TruncatedNormal(spread, spread), Gamma(spread)):
            error = likelihood.FirmError(spread, prior, series)
            posterior = error.posterior(series)
            outputs += [error.log_density(series, mask), posterior.log_efficiency(), posterior.quantile(0.1)]
            outputs += [posterior.mean(), posterior.probability_below(series)]
    assert all(output.device.type == "cuda" for output in outputs)
