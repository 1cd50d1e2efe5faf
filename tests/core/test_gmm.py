import numpy as np
import pytest
import torch
from linearmodels.iv import IV2SLS, IVGMM
from scipy.optimize import least_squares
from support import close, tensor

from torchfrontier.core.inference.covariance import bartlett_terms
from torchfrontier.core.optimise.gmm import Conditions, overidentification
from torchfrontier.core.optimise.weighting import Root, Weighting
from torchfrontier.core.status import Status


def sample(batch=3, rows=300):
    """y, two endogenous regressors [batch, row, 2] and four instruments, with heteroskedastic MA(1) errors."""
    rng = np.random.default_rng(0)
    w, shocks = rng.normal(size=(batch, rows, 4)), rng.normal(size=(batch, rows + 1))
    error = (shocks[:, 1:] + 0.5 * shocks[:, :-1]) * (0.5 + abs(w[..., 0]))
    x = w @ rng.normal(size=(4, 2)) + 0.5 * error[..., None] + rng.normal(size=(batch, rows, 2))
    return tensor(x @ [1.0, -0.5] + error), tensor(x), tensor(w)


def linear(params, y, x):
    return y - (x @ params[..., None])[..., 0]


def curved(params, y, x):
    return y - params[:, :1].exp() * x[..., 0] - params[:, :1].cos() * params[:, 1:] * x[..., 1]


def estimate(residual, y, x, w, lags=0, free=None, max_iterations=500):
    def contributions(params, data):
        return data[2].mT * residual(params, *data[:2])[:, None]

    data, start = (y, x, w), y.new_zeros(len(y), 2).detach()
    conditions = Conditions(lambda params, data: contributions(params, data).sum(-1), max_iterations=max_iterations)
    steps = conditions.two_step(
        data,
        Weighting.of(w.mT[:, :, None]),
        lambda params: Weighting.of(bartlett_terms(contributions(params, data), lags)[:, :, None]),
        lambda _, earlier: [(start if earlier is None else earlier, start[:, 0] == 0)],
        start == 0 if free is None else free,
    )
    return conditions, *steps


@pytest.mark.parametrize("lags", [0, 1, 3])
def test_linear_moments_equal_linearmodels(lags):
    y, x, w = data = sample()
    conditions, first, second = estimate(linear, *data, lags)
    assert (second.status == Status.CONVERGED).all()
    cov = conditions.information(second.params, data, second.weighting).inverse()
    for member in range(len(y)):
        arguments = y[member].numpy(), None, x[member].numpy(), w[member].numpy()
        peer = IVGMM(*arguments, weight_type="kernel", kernel="bartlett", bandwidth=lags).fit(iter_limit=2)
        close(first.params[member], IV2SLS(*arguments).fit().params)
        close(second.params[member], peer.params)
        close([part[member] for part in second.hansen], [peer.j_stat.stat, peer.j_stat.df, peer.j_stat.pval])
        products = arguments[3].T @ arguments[2]
        close(cov[member], np.linalg.inv(products.T @ peer.weight_matrix.to_numpy() @ products / y.shape[1]))


def test_nonlinear_moments_equal_scipy():
    y, x, w = sample(1)
    *_, second = estimate(curved, y, x, w)

    def errors(params):
        return curved(tensor(params)[None], y, x)[0].numpy()

    instruments, terms, params = w[0].numpy(), w[0].numpy(), np.zeros(2)
    for _ in range(2):
        weighted = np.linalg.solve(np.linalg.cholesky(terms.T @ terms), instruments.T)
        found = least_squares(lambda point, weighted=weighted: weighted @ errors(point), params, "3-point", ftol=1e-14)
        params, terms = found.x, instruments * errors(found.x)[:, None]
    close(second.params[0], params, 1e-6)
    close(second.criterion[0], 2 * found.cost, 1e-6)


def test_gradients_pass_through_both_steps():
    y, x, w = sample(1, 60)
    direction, step = y.flip(1), 1e-5
    up, down = (estimate(curved, y + h * direction, x, w, 1)[2].params.sum() for h in (step, -step))
    y = y.clone().requires_grad_()
    estimate(curved, y, x, w, 1)[2].params.sum().backward()
    close((y.grad * direction).sum(), (up - down) / (2 * step), 1e-5)


def test_redundant_instruments_change_nothing():
    y, x, w = sample()
    padded = torch.cat([w[..., :2], 1e6 * (w[..., :1] - 3 * w[..., 1:2]), 0 * w[..., :1], w[..., 2:]], -1)
    plain, more = (estimate(linear, y, x, instruments)[2] for instruments in (w, padded))
    close(more.params, plain.params)
    assert more.df.tolist() == [2, 2, 2]
    assert more.weighting.shared.kept[0].tolist() == [True, True, False, False, True, True]


def test_each_failure_is_its_members_own():
    y, x, w = sample(5)
    expected = estimate(linear, y, x, w)[2].params[4]
    w[0, :, 1:] = w[0, :, :1]  # too few instruments
    x[1, :, 1] = x[1, :, 0]
    y[2, 0] = torch.nan
    y[3, 3:] = x[3, 3:] = 0.0  # fewer residuals than moments
    second = estimate(linear, y, x, w)[2]
    assert second.status.tolist() == [Status.SINGULAR] * 4 + [Status.CONVERGED]
    close(second.params[4], expected)
    assert (estimate(curved, *sample(), max_iterations=1)[2].status == Status.ITERATION_LIMIT).all()


def test_a_held_parameter_adds_a_degree_of_freedom():
    y, x, w = sample(1)
    second = estimate(linear, y, x, w, free=torch.tensor([[True, False]]))[2]
    peer = IVGMM(y[0].numpy(), None, x[0, :, :1].numpy(), w[0].numpy()).fit(iter_limit=2)
    close(second.params[0], [*peer.params, 0.0])
    assert second.df == 3


def test_linear_moments_give_the_minimum_from_any_point():
    data = sample()
    conditions, _, second = estimate(linear, *data)
    point = second.params + 0.1
    moments, jacobian = conditions.moments(point, data), conditions.jacobian(point, data)
    close(torch.stack(overidentification(moments, jacobian, second.weighting)), [second.criterion, second.df])


def test_firms_own_moments_equal_a_dense_inverse():
    rng = np.random.default_rng(1)
    shared, firm_specific, errors = rng.normal(size=(3, 5, 8)), rng.normal(size=(2, 5, 8)), rng.normal(size=(40, 2))
    shared[2], firm_specific[1, 3] = firm_specific[0], 0.0
    dense = np.vstack([shared.reshape(3, 40), np.einsum("ij,qit->iqjt", np.eye(5), firm_specific).reshape(10, 40)])
    weighting, moments = Weighting.of(tensor(shared)[None], tensor(firm_specific)[None]), dense @ errors
    whitened = weighting.whiten(tensor(moments)[None])[0]
    assert weighting.rank == np.linalg.matrix_rank(dense) == 11
    close(whitened.T @ whitened, moments.T @ np.linalg.pinv(dense @ dense.T, rcond=1e-10) @ moments)
    close(dense @ dense.T @ weighting.solve(tensor(moments)[None])[0].numpy(), moments)


def test_a_combination_of_nearly_collinear_variables_is_found():
    a, b, c = np.random.default_rng(2).normal(size=(3, 500))
    variables = tensor(np.stack([a, a + 1e-4 * b, b, c]))
    assert Root.of(variables @ variables.T).kept.tolist() == [True, True, False, True]
