"""The routes that a GPU takes to spare launches give what the definitions give. Here they run on the CPU."""

import numpy as np
import pytest
import torch
from support import close, dense_effect, draw, draw_for, tensor

import torchfrontier as tfr
from torchfrontier.core.compiled.backend import closed_form_of
from torchfrontier.core.numerics import linalg
from torchfrontier.core.optimise.derivatives import value_and_gradient
from torchfrontier.core.optimise.search import Search
from torchfrontier.core.pattern import ObservationPattern
from torchfrontier.models.dynamic.quadrature import gaussian
from torchfrontier.models.dynamic.quadrature.process import Process
from torchfrontier.models.dynamic.quadrature.rows import tiles
from torchfrontier.models.factor import completion, em
from torchfrontier.models.kalman import likelihood
from torchfrontier.models.kalman.gains import StateSpace
from torchfrontier.models.kalman.scan import Scanned

MODELS = [  # σ_v, σ_level, σ_slope, ρ, and the diffuse states
    (0.3, 0.2, None, 1.0, 1),
    (0.0, 0.2, None, 1.0, 1),
    (0.3, 0.0, None, 1.0, 1),
    (0.3, 0.2, None, -0.7, 1),
    (0.3, 0.2, None, 1.2, 1),
    (0.3, 0.2, None, 0.8, 0),
    (0.3, 0.2, 0.0, 1.0, 2),
    (0.3, 0.2, 0.05, 1.0, 2),
    (0.0, 0.0, 0.05, 1.0, 2),
    (0.3, 0.2, 0.05, 0.6, 2),
]


def space(sigma_v, sigma_level, sigma_slope, rho, diffuse):
    variances = (None if sigma is None else tensor([[sigma**2]]) for sigma in (sigma_v, sigma_level, sigma_slope))
    return StateSpace(*variances, None if rho == 1 else tensor([[rho]]), stationary=diffuse == 0)


@pytest.mark.parametrize("case", MODELS, ids=str)
def test_the_scan_gives_the_dense_normals_density_and_smoother(case):
    panel, model = draw(1, 8, 21, missing=0.25)[0], space(*case)
    mask, residual = panel.mask[0], panel.y[0] * panel.mask[0]
    scanned = Scanned.of(residual, mask, model)
    terms = -0.5 * scanned.counted * (np.log(2 * np.pi) + scanned.variance.log() + scanned.error**2 / scanned.variance)
    smoothed = residual - model.noise * scanned.smoothing_errors()
    for firm in mask.any(1).nonzero()[:, 0]:
        seen, sigmas = mask[firm], [sigma or 0.0 for sigma in case[:3]]
        expected = dense_effect(
            residual[firm, seen].numpy(), seen.nonzero()[:, 0].numpy(), *sigmas, case[3], diffuse=case[4]
        )
        close(terms[firm].sum(), expected[0])
        close(smoothed[firm, seen], expected[1])


@pytest.mark.parametrize("slope", [False, True])
def test_the_scan_has_the_loops_second_derivatives_and_survives_a_long_explosive_series(slope):
    panel = draw(1, 5, 9, missing=0.2)[0]

    def total(errors, point, series=panel.y[0], mask=panel.mask[0]):
        noise, level, third, rho = point[:, None, None]
        model = StateSpace(noise, level, third, rho) if slope else StateSpace(noise, level, None, rho, start=third)
        error, variance, counted = errors(series * mask, mask, model)[:3]
        return (counted * (variance.log() + error**2 / variance)).sum()

    point = tensor([0.1, 0.0, 0.02, 0.9])
    close(
        *(torch.autograd.functional.hessian(lambda p, f=f: total(f, p), point) for f in (Scanned.of, likelihood.errors))
    )
    series, mask = tfr.Random(0).normal(2, 700), torch.arange(700) < torch.tensor([[700], [20]])
    close(*(total(f, tensor([1e-9, 1e3, 1e-4, 5.0]), series, mask) for f in (Scanned.of, likelihood.errors)))


@pytest.mark.parametrize(("sigma_v", "sigma_w"), [(0.1, 0.4), (1e-5, 0.4), (0.1, 1e-5)])
@pytest.mark.parametrize("link", ["logit", "log"])
def test_the_dense_newton_steps_are_the_recursions(link, sigma_v, sigma_w):
    panel, effect = draw(2, 12, 7, missing=0.2)
    (rows,), values = tiles(panel.mask, 10_000), {"delta": -0.3, "rho": 0.7, "mu_1": -1.0, "sigma_1": 0.6}
    params = {
        name: tensor([[value]] * 2) for name, value in (values | {"sigma_v": sigma_v, "sigma_w": sigma_w}).items()
    }
    process = Process.of(rows, link, rows.pack(tensor(effect)), **params)
    start = torch.full_like(process.residual, -1.0)
    close(gaussian._dense_mode(process, start), gaussian._mode(process, start), 1e-4)


def test_em_settles_at_the_optimisers_maximum_and_says_when_it_has_not():
    random, dimension = tfr.Random(0), torch.tensor([1, 2, 3])
    mask = random.uniform(3, 60, 12) > 0.1
    mask[:, :, 3] = mask[:, 0] = False
    loadings = random.normal(3, 60, 2) * tensor([[1, 0], [1, 1], [1, 0]])[:, None]
    values = (loadings @ random.normal(3, 2, 12) + 0.1 * random.normal(3, 60, 12)) * mask
    residuals = completion.GappedResiduals(values, ObservationPattern.of(mask), tensor([1e-8] * 3))
    start = completion.em_step(completion.first_guess(residuals), residuals, dimension)[0]
    found, result = em.fixed_point(start, values, residuals.pattern, dimension > 0, 500)
    assert result.converged.tolist() == [True, True, False]  # the third has two factors that are only noise
    searched, _ = completion.completed(residuals, dimension, dimension < 3, 500)
    close(completion.expected(found, residuals).covariance[:2], searched.covariance[:2])


@pytest.mark.parametrize("name", ["bc92", "bc95", "tre"])
def test_closed_forms_heed_weights(monkeypatch, name):
    searches, usual, panel = [], Search._round, draw_for(name, 1, 15, 6, missing=0.1)
    monkeypatch.setattr(Search, "_round", lambda *given: searches.append(given[:3]) or usual(*given))
    weights = 0.5 + 3 * tfr.Random(0).uniform(1, 15)
    tfr.estimator(name, max_iterations=1).fit(tfr.Panel(panel.y, panel.x, panel.mask, weights=weights))
    search, point, bounds = [given for given in searches if closed_form_of(given[0].objective, given[0].data)][-1]
    value, gradient = closed_form_of(search.objective, search.data).value_and_gradient(point)
    expected = value_and_gradient(search.objective.tensors, point, search.data)
    close(value, expected[0])
    close(gradient[~bounds.held], expected[1][~bounds.held], 1e-5)


def test_many_eigenproblems_go_to_the_solver_in_bounded_calls(monkeypatch):
    roots, sizes, solver = tfr.Random(0).normal(2, 9000, 2, 2), [], torch.linalg.eigh
    matrices = roots @ roots.mT + torch.eye(2)
    monkeypatch.setattr(torch.linalg, "eigh", lambda part: sizes.append(part.shape[:-2].numel()) or solver(part))
    values, vectors = linalg.eigh(matrices)
    assert sizes == [9000, 9000]
    close(vectors * values[..., None, :] @ vectors.mT, matrices)
    close(linalg.eigvalsh(matrices), np.linalg.eigvalsh(matrices))
    close(linalg.symmetric_pinv(matrices, atol=1e-12), np.linalg.inv(matrices))
