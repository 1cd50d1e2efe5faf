import numpy as np
import pytest
import torch
from gridded import GERMAN, inefficiency, on_grid, residuals
from scipy import integrate, special, stats
from support import close, tensor

from torchfrontier.models.dynamic import accuracy
from torchfrontier.models.dynamic.quadrature import filtering
from torchfrontier.models.dynamic.quadrature.process import Process
from torchfrontier.models.dynamic.quadrature.rows import tiles, unpack_firms
from torchfrontier.models.dynamic.quadrature.rules import Adaptive, Fixed

PERSISTENT = {"sigma_v": 0.085, "delta": -0.007, "rho": 0.995, "sigma_w": 0.07, "mu_1": -1.4, "sigma_1": 0.7}
EFFICIENT = {"sigma_v": 0.08, "delta": -0.4, "rho": 0.9, "sigma_w": 0.25, "mu_1": -4.0, "sigma_1": 0.6}
links = pytest.mark.parametrize("link", ["logit", "log"])


def loglik(residual, mask, rule, values, link="logit", dtype=torch.float64):
    residual, mask = torch.as_tensor(residual).to(dtype)[None], torch.as_tensor(mask)[None]
    own = {name: torch.as_tensor(value, dtype=dtype).reshape(1, 1) for name, value in values.items()}
    layout = tiles(mask, 300)
    terms = [filtering.loglik(Process.of(rows, link, rows.pack(residual), **own), rule.to(residual)) for rows in layout]
    return unpack_firms(layout, terms)[0]


def verified(residual, mask, values):
    """The log-likelihood by the rule that a fit would choose, and the error that it would report."""

    def by_rule(rule, _=None):
        return loglik(residual, mask, rule, values)[None]

    _, best = accuracy.verify(by_rule, (), tensor([mask.sum()]), torch.zeros(1, dtype=torch.long))
    return by_rule(accuracy.RULES[best.quadrature_level]())[0].numpy(), float(best.error)


@links
@pytest.mark.parametrize("seen", ["1", "11", "111", "101", "011"])
@pytest.mark.parametrize("rho", [0.9, 0.0, -0.6, 1.1])
def test_it_equals_brute_force_integration(seen, rho, link):
    mask, residual = np.array([flag == "1" for flag in seen]), np.array([-0.31, -0.05, -0.42])[: len(seen)]
    values, first = {**GERMAN, "sigma_v": 0.12, "delta": -1.3 * (1 - rho), "rho": rho}, mask.argmax()
    grid, step = np.linspace(-7, 2, 120, retstep=True)
    states = np.meshgrid(*[grid] * (len(seen) - first), sparse=True)
    joint = stats.norm.pdf(states[0], values["mu_1"], values["sigma_1"])
    for t, state in enumerate(states):
        joint = joint * step * (stats.norm.pdf(state, values["delta"] + rho * states[t - 1], 0.2801) if t else 1)
        joint = joint * stats.norm.pdf(residual[first + t] + inefficiency(state, link), 0, 0.12) ** mask[first + t]
    for rule in (Adaptive.of(128), Fixed.even(200, 9.0)):
        close(loglik(residual[None], mask[None], rule, values, link), [np.log(joint.sum())], 1e-8)


@pytest.mark.parametrize("values", [PERSISTENT, GERMAN, EFFICIENT], ids=["persistent", "german", "efficient"])
@pytest.mark.parametrize("outlier", [0, -10, 10])
def test_it_is_accurate_to_a_thousandth_in_a_thousand_rows(values, outlier):
    """Every firm has the outlier, in units of the spread of a prediction error."""
    residual, mask = residuals(70, 7, **values), np.random.default_rng(0).random((70, 7)) > 0.15
    error = np.hypot(values["sigma_v"], 1.5 * special.expit(values["mu_1"]) * values["sigma_w"])
    residual[np.arange(70), np.arange(70) % 7] += outlier * error
    got, reported = verified(residual, mask, values)
    actual = abs(got - on_grid(residual, mask, **values, grid=(-10, 3, 450)).loglik).sum()
    assert actual < 1e-6 * mask.sum()
    assert actual < 2 * reported + 1e-8


def test_the_higher_of_an_outliers_two_modes_is_found():
    values = {"sigma_v": 0.085, "delta": -7.0, "rho": 0.0, "sigma_w": 0.4, "mu_1": -7.0, "sigma_1": 0.4}
    residual, mask = np.array([[0.0, -1.5, 0.0], [0.0, -2.6, 0.0]]), np.ones((2, 3), dtype=bool)
    grid, step = np.linspace(-12, 4, 4000, retstep=True)
    joint = stats.norm.logpdf(grid, -7, 0.4) + stats.norm.logpdf(residual[..., None] + np.logaddexp(0, grid), 0, 0.085)
    close(loglik(residual, mask, Adaptive.of(32), values), (special.logsumexp(joint, -1) + np.log(step)).sum(1), 1e-7)


@links
def test_without_noise_it_is_the_density_of_the_transformed_residual(link):
    residual = residuals(20, 6, **{**GERMAN, "sigma_v": 0.0}, link=link)
    state = np.log(np.expm1(-residual) if link == "logit" else -residual)
    expected = stats.norm.logpdf(state[:, 0], GERMAN["mu_1"], GERMAN["sigma_1"])
    expected += stats.norm.logpdf(state[:, 1:], GERMAN["delta"] + GERMAN["rho"] * state[:, :-1], 0.2801).sum(1)
    expected -= np.log(-np.expm1(residual) if link == "logit" else -residual).sum(1)
    close(loglik(residual, residual < 0, Adaptive.of(24), {**GERMAN, "sigma_v": 1e-7}, link), expected, 1e-7)


def test_without_shocks_it_is_one_integral():
    values = {**GERMAN, "sigma_w": 1e-8}
    residual, powers = residuals(1, 9, **values), GERMAN["rho"] ** np.arange(9)

    def joint(first):
        path = powers * first + GERMAN["delta"] * (1 - powers) / (1 - GERMAN["rho"])
        noise = stats.norm.pdf(residual[0] + np.logaddexp(0, path), 0, GERMAN["sigma_v"]).prod()
        return noise * stats.norm.pdf(first, GERMAN["mu_1"], GERMAN["sigma_1"])

    expected = np.log(integrate.quad(joint, -8, 3, points=[-2, -1, 0])[0])
    close(loglik(residual, np.ones((1, 9), dtype=bool), Adaptive.of(32), values), [expected], 1e-8)


@pytest.mark.parametrize("rule", [Fixed.gauss_hermite(12), Fixed.sampled(50, 3)], ids=["quadrature", "sampling"])
def test_a_fixed_rule_is_the_dissertations_recursion(rule):
    """Eq. 3.16 and 3.19, with so few nodes that the answer is far from the integral."""
    residual = residuals(1, 4, **GERMAN)[0]
    x, weight = rule.nodes[:, 0].numpy(), rule.roots[:, 0].numpy() ** 2
    if len(x) == 12:
        close(np.stack([x, weight * np.sqrt(2 * np.pi)]), np.polynomial.hermite_e.hermegauss(12), 1e-12)
    sigma_v, delta, rho, sigma_w, mean, spread = GERMAN.values()
    expected, omega = 0.0, np.ones_like(x)
    for observed in residual:
        state = mean + spread * x
        joint = weight * omega * stats.norm.pdf(observed + np.logaddexp(0, state), 0, sigma_v)
        expected += np.log(joint.sum())
        mean, spread = delta + rho * mean, np.hypot(rho * spread, sigma_w)
        moves = stats.norm.pdf(mean + spread * x, delta + rho * state[:, None], sigma_w)
        omega = joint / joint.sum() @ moves / stats.norm.pdf(mean + spread * x, mean, spread)
    padded = np.stack([np.r_[residual, 0, 0], np.zeros(6)])  # beside a firm that stays for longer
    mask = np.arange(6) < np.array([[4], [6]])
    close(loglik(padded, mask, rule, GERMAN)[0], expected, 1e-10)


def test_importance_sampling_converges_and_follows_its_seed():
    residual, mask = residuals(30, 5, **GERMAN), np.ones((30, 5), dtype=bool)
    exact = on_grid(residual, mask, **GERMAN).loglik
    coarse, fine, again, other = (
        loglik(residual, mask, Fixed.sampled(*rule), GERMAN).numpy() for rule in ((50, 0), (800, 0), (800, 0), (800, 1))
    )
    assert abs(fine - exact).mean() < min(0.01, abs(coarse - exact).mean() / 4)
    assert (fine == again).all() and (fine != other).all()


@links
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("outlier", [-40, 40])
def test_a_huge_residual_leaves_the_value_and_gradient_finite(outlier, dtype, link):
    residual = residuals(3, 5, **GERMAN)
    residual[1, 2] += outlier * GERMAN["sigma_v"]
    residual, values = tensor(residual).requires_grad_(), {k: tensor(v).requires_grad_() for k, v in GERMAN.items()}
    total = loglik(residual, np.ones((3, 5), dtype=bool), Adaptive.of(32), values, link, dtype).sum()
    assert all(part.isfinite().all() for part in (total, *torch.autograd.grad(total, (residual, *values.values()))))


def test_second_derivatives_equal_finite_differences():
    mask = np.array([[1, 0, 1, 1], [0, 1, 1, 0]], dtype=bool)

    def total(residual, values):
        return loglik(residual, mask, Adaptive.of(64), dict(zip(GERMAN, values, strict=True)))

    inputs = tensor(residuals(2, 4, **GERMAN)).requires_grad_(), tensor(list(GERMAN.values())).requires_grad_()
    assert torch.autograd.gradcheck(total, inputs, fast_mode=True)
    assert torch.autograd.gradgradcheck(total, inputs, fast_mode=True)


def test_a_rotating_panel_has_no_more_rows_than_its_stays():
    entry, stay = np.arange(300) % 11, 1 + np.arange(300) % 7
    mask = tensor((np.arange(20) >= entry[:, None]) & (np.arange(20) < (entry + stay)[:, None]), torch.bool)[None]
    layout = tiles(mask, 400)
    assert len(layout) > 2
    assert torch.equal(torch.cat([rows.cell for rows in layout], 1).sort().values[0], mask.flatten().nonzero()[:, 0])
