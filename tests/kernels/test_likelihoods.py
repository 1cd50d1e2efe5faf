"""Each kernel and closed form equals its tensor form, in value and gradient, also where that is hard to compute."""

import pytest
import torch
from support import close, draw_for

import torchfrontier as tfr
from torchfrontier.core.compiled import evaluation
from torchfrontier.core.compiled.backend import TwoForms, closed_form_of
from torchfrontier.core.likelihood import kernel_for
from torchfrontier.core.optimise.derivatives import value_and_gradient
from torchfrontier.core.optimise.search import Search
from torchfrontier.core.pattern import ObservationPattern
from torchfrontier.core.sample import Observations
from torchfrontier.models.dynamic import compiled, objective
from torchfrontier.models.dynamic.quadrature.rules import Adaptive
from torchfrontier.models.dynamic.reparameterisation import NOISE, SIGMA, DynamicReparameterisation
from torchfrontier.models.factor import completion
from torchfrontier.models.factor.compiled import likelihood
from torchfrontier.models.factor.regression import firms_by_period
from torchfrontier.models.factor.reparameterisation import FactorReparameterisation

SHAPED = {"distribution": "truncated_normal"}
DETERMINED = {**SHAPED, "mu": "~ z0", "log_sigma_u": "~ z1", "log_sigma_v": "~ z0"}
CASES = [
    *(("kalman", {"dynamics": name}) for name in ("level", "drift", "trend", "ar1", "stationary_ar1", "ar1_trend")),
    *((name, {"distribution": kind}) for name in ("sfa", "bc92") for kind in ("half_normal", "exponential", "gamma")),
    ("pitt_lee", SHAPED),
    ("k90", {}),
    ("k90", SHAPED),
    ("bc95", {}),
    ("sfa", SHAPED | {"mu": "~ z0 - 1", "starts": 2}),
    ("sfa", {"log_sigma_u": "~ z0", "log_sigma_v": "~ z1", "starts": 2}),
    ("gtre", {}),
    ("sfa", DETERMINED | {"starts": 2}),
    ("tre", {"starts": 1}),
    ("tre", {**SHAPED, "mu": "~ z0", "log_sigma_v": "~ z1", "starts": 1}),
    ("tre", {"log_sigma_u": "~ z1", "starts": 1}),
    ("gtre", {"distribution": "exponential"}),
    ("latent_class", {"starts": 2, "classes": 3, "log_odds": "~ z0", "varying": "~ x0"}),
    ("latent_class", {"starts": 2, "membership": "observation", "common": "sigma_v"}),
    ("tv", {}),
    ("tv", {"firm": "linear", "common": "double_trend", "varying": "~ x1"}),
]
DYNAMIC = [("dynamic", {}), ("dynamic", {"link": "log", "stationary": False, "delta": "~ z0"})]


def hostile(name, missing=0.15):
    """The second member has gross outliers, and whatever is not observed is NaN."""
    panel = draw_for(name, 2, 21, 8, missing=missing)
    y = panel.y.clone()
    y[1, 5:7, 5] += torch.tensor([-8.0, 8.0])
    hidden, z = ~panel.mask[..., None], tfr.Random(1).normal(*panel.x.shape)
    x, z = (values.masked_fill(hidden, torch.nan) for values in (panel.x, z))
    return tfr.Panel(y.masked_fill(~panel.mask, torch.nan), x, panel.mask, z=z)


def agree(actual, expected, free, tolerance):
    close(actual[0], expected[0], 1e-8)
    size = 1 + expected[1].where(free, 0.0).abs().amax(-1, keepdim=True)
    close((actual[1] / size)[free], (expected[1] / size)[free], tolerance)


@pytest.mark.parametrize(
    ("name", "options", "missing"), [*((*case, 0.15) for case in CASES), ("kalman", {}, 0.0)], ids=str
)
def test_at_the_points_of_a_search(monkeypatch, name, options, missing):
    """Near where each search starts, and the same with each variance at zero that may be."""
    searches, usual, panel = [], Search._round, hostile(name, missing)

    def recorded(search, point, bounds, *others):
        searches.append((search, point, bounds))
        return usual(search, point, bounds, *others)

    monkeypatch.setattr(Search, "_round", recorded)
    # With gradients the data keep their tensors too.
    tracked = tfr.Panel(panel.y.clone().requires_grad_(), panel.x, panel.mask, z=panel.z)
    tfr.estimator(name, max_iterations=3, **options).fit(tracked)
    assert searches
    for search, point, bounds in searches[:6] + searches[6:][-1:]:
        assert isinstance(search.objective, TwoForms)
        moved = (point + 0.05 * tfr.Random(2).normal(*point.shape)).clamp_max(bounds.upper - 1e-3).clamp(*bounds)
        zeros = torch.diag_embed((bounds.lower == 0) & ~bounds.held).unbind(1)[options.get("firm") == "linear" :]
        for at in (moved, *(moved.masked_fill(zero, 0.0) for zero in zeros if zero.any())):
            actual = evaluation.value_and_gradient(search.objective.kernel(search.data), at)
            expected = value_and_gradient(search.objective.tensors, at, search.data)
            agree(actual, expected, ~bounds.held, 1e-5)
            if (closed := closed_form_of(search.objective, search.data)) is not None:
                agree(closed.value_and_gradient(at), expected, ~bounds.held, 1e-5)


@pytest.mark.parametrize(("name", "options"), [case for case in CASES + DYNAMIC if case[0] != "tv"], ids=str)
def test_at_the_models_parameters(name, options):
    panel, model = hostile(name)[0], tfr.estimator(name, cost=True, max_iterations=2, **options)
    fit = model.fit(tfr.Panel(-panel.y, panel.x, panel.mask, z=panel.z))
    observations = Observations(-panel.y, panel.x, panel.z, ObservationPattern.of(panel.mask))
    scaling, sigmas = fit.estimates.scaling, fit.layout.sigmas(panel.device)
    point = torch.where(sigmas, fit.solution.params.clamp(0.3, 3.0), fit.solution.params.clamp(-3.0, 3.0))

    def defined(point, _):
        at = model.residuals(observations, fit.layout.in_data_units(point, scaling, cost=True), fit.solution)
        return model.loglik_terms(at).sum((1, 2)) + fit.solution.nobs_effective * scaling.scale.log()

    kernel = kernel_for(model, observations, fit.estimates)
    agree(evaluation.value_and_gradient(kernel, point), value_and_gradient(defined, point, ()), point.isfinite(), 1e-5)


@pytest.mark.parametrize("zero", [None, NOISE, SIGMA])
@pytest.mark.parametrize(
    ("link", "stationary", "covariates", "nodes"),
    [("logit", True, 0, 24), ("logit", False, 2, 64), ("log", True, 1, 33)],
)
def test_the_quadrature_filter(link, stationary, covariates, nodes, zero):
    random, one = tfr.Random(0), torch.ones(2).double()
    mask = random.uniform(2, 21, 7) > 0.3
    variables = 0.5 * random.normal(2, 3, 21, 7) * mask[:, None]
    variables[1, -1, 4] -= 6.0 * mask[1, 4]
    design = torch.cat([torch.ones(2, 1, 21, 7), random.normal(2, covariates, 21, 7)], 1) * mask[:, None]
    data = objective.DynamicData(variables, design if covariates else None, mask, 0.2 * one).with_cells(True)
    reparam, rule = DynamicReparameterisation(link, stationary, covariates), Adaptive.of(nodes)
    point = reparam.encode(2, noise=0.5 * one, skew=0.2 * one, sigma=0.8 * one, rho=0.6 * one)
    point = point + 0.05 * random.uniform(*point.shape)
    if zero is not None:
        point[:, zero] = 0.0
    kernel, rows = data.kernel(reparam, rule), objective.QuadratureData.of(data, reparam, rule)
    expected = value_and_gradient(objective.loglik, point, rows)
    agree(evaluation.value_and_gradient(kernel, point), expected, point.isfinite(), 1e-5)
    close(compiled.firm_loglik(kernel, point, 21), objective.in_panel_order(objective.firm_loglik(point, rows), rows))
    scores = objective.scores(point, rows)[:, :, 0]
    products = scores.mT @ scores
    close(compiled.outer_product(kernel, point) / products.abs().max(), products / products.abs().max(), 1e-5)
    closed = objective.AdaptiveScores(rows)
    agree(closed.value_and_gradient(point), expected, point.isfinite(), 1e-5)
    close(closed.outer_product(point) / products.abs().max(), products / products.abs().max(), 1e-5)


def test_the_factor_model_and_its_expected_moments():
    panel, dimension = hostile("kss"), torch.tensor([3, 2])
    pattern = ObservationPattern.of(panel.mask & (panel.mask.sum(-1, keepdim=True) > 1))
    plain = completion.GappedResiduals(pattern.observed(panel.y), pattern, torch.full((2,), 1e-6).double())
    packed = plain._replace(packed=completion.cells_of(plain.values, pattern))
    model = completion.em_step(completion.first_guess(plain), plain, dimension)[0]
    for actual, expected in zip(completion.expected(model, packed), completion.expected(model, plain), strict=True):
        close(actual, expected, 1e-10)
    reparam = FactorReparameterisation.at(model, dimension, firms_by_period(pattern))
    bounds = reparam.start(1, dimension > 0).bounds
    point = (0.3 * tfr.Random(0).normal(*bounds.lower.shape)).clamp(*bounds)
    expected = value_and_gradient(completion._loglik, point, (reparam, plain))
    agree(evaluation.value_and_gradient(likelihood(packed.packed, reparam), point), expected, ~bounds.held, 1e-10)
