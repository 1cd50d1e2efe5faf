import numpy as np
import pytest
import torch
from statsmodels.tsa.statespace.mlemodel import MLEModel
from support import close, dense_effect, tensor
from torch._subclasses.fake_tensor import FakeTensorMode

from torchfrontier.models.kalman import cosine, likelihood, sine
from torchfrontier.models.kalman.dynamics import DYNAMICS

SPREADS = [(0.7, 0.3, 0.2), (0.0, 0.5, 0.1), (0.5, 0.0, 0.0), (1e-4, 2.0, 0.0)]
every_dynamics = pytest.mark.parametrize("dynamics", DYNAMICS)


def specified(dynamics, sigmas, rho=0.8, dtype=torch.float64, **options):
    """The model, and the arguments of `dense_effect`."""
    kind = DYNAMICS[dynamics]._replace(**options)
    sigmas, rho = [*sigmas[: kind.sigmas], 0.0][:3], rho if kind.free_rho else 1.0
    model = kind.state_space(tensor(sigmas[: kind.sigmas], dtype) ** 2, tensor([rho], dtype) if kind.free_rho else None)
    return model, lambda residual, times: dense_effect(residual, times, *sigmas, rho, diffuse=kind.diffuse)


def gapped(seed, firms=12, periods=9):
    rng = np.random.default_rng(seed)
    mask = rng.random((firms, periods)) < rng.uniform(0.2, 1, (firms, 1))
    mask[:, 5] |= ~mask.any(-1)
    return (10 + rng.normal(size=mask.shape)) * mask, mask


@every_dynamics
@pytest.mark.parametrize("square_root", [False, True])
@pytest.mark.parametrize(("seed", "sigmas"), list(enumerate([*SPREADS, *SPREADS[:2]])))
def test_filter_and_smoother_equal_the_dense_normal(dynamics, square_root, seed, sigmas):
    rho = np.random.default_rng(seed).uniform(-0.9, 0.99 if dynamics == "stationary_ar1" else 1.3)
    (residual, mask), (model, dense) = gapped(seed), specified(dynamics, sigmas, rho, square_root=square_root)
    arguments = tensor(residual), torch.tensor(mask), model
    loglik, filtered = likelihood.loglik_terms(*arguments).sum(-1), likelihood.filtered(*arguments)
    smoothed = likelihood.smoothed_means(*arguments), likelihood.smoothed_variances(*arguments[1:])
    for firm in range(12):
        times = mask[firm].nonzero()[0]
        actual = loglik[firm], *(part[firm, times] for part in smoothed)
        for value, expected in zip(actual, dense(residual[firm, times], times), strict=True):
            close(value, expected)
        for seen, time in enumerate(times, 1):
            _, mean, variance = dense(residual[firm, times[:seen]], times[:seen])
            close([filtered.mean[firm, time], filtered.variance[firm, time]], [mean[-1], variance[-1]])


@every_dynamics
def test_errors_smoother_and_forecasts_agree_with_statsmodels(dynamics):
    (model, _), series = specified(dynamics, SPREADS[0]), np.random.default_rng(0).normal(size=20).cumsum()
    series[[1, 2, 9, 17, 18, 19]] = np.nan
    seen, states = np.isfinite(series), 1 + (model.slope is not None)
    peer = MLEModel(series, k_states=states).ssm
    peer["design", 0, 0], peer["obs_cov", 0, 0], peer["selection"] = 1.0, 0.49, np.eye(states)
    peer["transition"] = np.array([[0.8 if model.rho else 1.0, 1], [0, 1]])[:states, :states]
    peer["state_cov"] = np.diag([0.09, float(model.slope or 0)][:states])
    peer.initialize("stationary" if model.stationary else "diffuse")
    theirs, arguments = peer.smooth(), (tensor(np.nan_to_num(series)), torch.tensor(seen), model)
    errors, forecast = likelihood.errors(*arguments), likelihood.filtered(*arguments)
    counted = errors.counted.numpy() > 0
    assert counted.sum() == seen.sum() - DYNAMICS[dynamics].diffuse
    close(errors.error[counted], theirs.forecasts_error[0, counted])
    close(likelihood.loglik_terms(*arguments)[counted], theirs.llf_obs[counted])
    close(likelihood.smoothed_means(*arguments)[seen], theirs.smoothed_state[0, seen])
    close(likelihood.smoothed_variances(*arguments[1:])[seen], theirs.smoothed_state_cov[0, 0, seen])
    close(
        [forecast.mean[17:], forecast.variance[17:]],
        [theirs.smoothed_state[0, 17:], theirs.smoothed_state_cov[0, 0, 17:]],
    )


@pytest.mark.parametrize("square_root", [False, True])
@pytest.mark.parametrize("dynamics", [name for name in DYNAMICS if name != "stationary_ar1"])
def test_a_large_prior_variance_approaches_the_diffuse_start(dynamics, square_root):
    residual, mask = map(torch.tensor, gapped(0))
    exact, _ = specified(dynamics, SPREADS[0])
    for function in (likelihood.loglik_terms, likelihood.smoothed_means):
        expected = function(residual, mask, exact)
        misses = [
            (function(residual, mask, exact._replace(prior_variance=size, square_root=square_root)) - expected)[mask]
            for size in (1e2, 1e7)
        ]
        assert misses[1].abs().max() < min(1e-5, 1e-4 * misses[0].abs().max())


@pytest.mark.parametrize("dynamics", ["drift", "trend", "ar1_trend"])
def test_the_square_root_form_holds_in_float32_where_the_plain_one_fails(dynamics):
    residual, mask = map(torch.tensor, gapped(0, 200, 30))
    expected = likelihood.loglik_terms(residual, mask, specified(dynamics, SPREADS[0])[0]).sum(-1)

    def miss(square_root):
        model, _ = specified(dynamics, SPREADS[0], dtype=torch.float32, prior_variance=1e8, square_root=square_root)
        return (likelihood.loglik_terms(residual.float(), mask, model).sum(-1) - expected).abs().max()

    assert miss(square_root=True) < 1e-4
    assert not miss(square_root=False) < 0.1


@every_dynamics
def test_a_linear_statistic_and_a_simulated_series_are_written_in_the_errors(dynamics):
    (residual, mask), (model, _) = map(torch.tensor, gapped(1)), specified(dynamics, SPREADS[0])
    weights, errors = tensor(gapped(2)[0]) * mask, likelihood.errors(residual, mask, model)
    close((likelihood.on_errors(weights, mask, model) * errors.error * mask).sum(-1), (weights * residual).sum(-1))
    start = residual.masked_fill(errors.counted > 0, 0.0)
    close(likelihood.simulated(errors.error / errors.variance.sqrt(), mask, model, start)[mask], residual[mask])


@every_dynamics
@pytest.mark.parametrize("square_root", [False, True])
def test_the_recursions_keep_to_the_device_of_their_inputs(dynamics, square_root):
    kind = DYNAMICS[dynamics]._replace(square_root=square_root, prior_variance=1e7 if square_root else None)
    with FakeTensorMode():
        series, rho = torch.ones(2, 3, 4, device="cuda").double(), torch.ones(2, 1, 1, device="cuda").double()
        model, mask = kind.state_space(rho.expand(2, 1, kind.sigmas), rho if kind.free_rho else None), series > 0
        functions = likelihood.loglik_terms, likelihood.smoothed_means, likelihood.on_errors
        outputs = [
            *(function(series, mask, model) for function in functions),
            likelihood.smoothed_variances(mask, model),
        ]
    assert all(output.device.type == "cuda" for output in outputs)


def test_an_explosive_effect_does_not_overflow_in_padding():
    model, dense = specified("ar1_trend", SPREADS[0], 3.0)
    residual, mask = torch.zeros(2000).double(), torch.zeros(2000, dtype=torch.bool)
    residual[900:905], mask[900:905] = tensor([1, 3, 2, 5, 4]), True
    close(likelihood.loglik_terms(residual, mask, model).sum(), dense(residual[mask].numpy(), np.arange(5))[0])


@pytest.mark.parametrize("sigmas", SPREADS)
@pytest.mark.parametrize("periods", [2, 7, 60])
def test_the_cosine_basis_equals_the_recursion(periods, sigmas):
    variables = tensor(np.random.default_rng(0).normal(size=(1, 3, 5, periods)))
    mask, (model, _) = torch.ones(1, 1, 5, periods, dtype=torch.bool), specified("level", sigmas)
    smoothed = cosine.smoothed_means(variables[:, 0], tensor([[sigmas[:1]]]), tensor([[sigmas[1:2]]]))
    close(smoothed, likelihood.smoothed_means(variables[:, 0], mask[:, 0], model))

    gram, log_determinant = likelihood.cross_products(variables, mask, model)
    eigenvalues = cosine.eigenvalues(periods, variables)
    variances = model.level + eigenvalues * model.noise
    close((cosine.spectral_cross_products(variables) * (eigenvalues / variances)[:, None, None]).sum(1), gram)
    close(5 * variances.log().sum(), log_determinant[0])


@pytest.mark.parametrize("dynamics", ["drift", "trend", "ar1", "ar1_trend"])
@pytest.mark.parametrize(("sigmas", "rho"), list(zip(SPREADS, [-0.7, 0.3, 0.999, 1.2], strict=True)))
@pytest.mark.parametrize("periods", [3, 4, 7, 60])
def test_the_sine_basis_equals_the_recursion(dynamics, periods, sigmas, rho):
    variables, (model, _) = (
        tensor(np.random.default_rng(0).normal(size=(1, 3, 5, periods))),
        specified(dynamics, sigmas, rho),
    )
    gram, log_determinant = likelihood.cross_products(variables, torch.ones(1, 1, 1, periods, dtype=torch.bool), model)
    series = variables.movedim(-1, 1).contiguous()
    differences = None if model.slope is None else series.diff(dim=1)
    spectra = sine.spectral_cross_products(
        series if differences is None else differences, free_rho=model.rho is not None
    )
    batched = type(model)(*(part[None, None] if torch.is_tensor(part) else part for part in model))
    ours = sine.cross_products(spectra, differences, batched)
    close(ours[0][:, 0], gram)
    close(5 * ours[1][:, 0], log_determinant)
