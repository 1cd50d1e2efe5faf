"""What every registered model promises. A new model is tested here without being named."""

import dataclasses
import inspect
import pickle
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import torch
from support import MINE, any_speed, case_of, close, draw, draw_for, frame, quick

import torchfrontier as tfr
from torchfrontier.core.likelihood import LikelihoodEstimator
from torchfrontier.core.numerics import batching
from torchfrontier.core.optimise import lbfgs
from torchfrontier.core.options import changed_options
from torchfrontier.core.pattern import ObservationPattern
from torchfrontier.core.protocol import has_intervals
from torchfrontier.core.sample import Observations
from torchfrontier.models.registry import MODELS

USUAL = [*map(quick, MODELS), MINE]
COMPILED = [name for name in MODELS if any(Path(inspect.getfile(MODELS[name])).parent.glob("*kernel.py"))]
ESTIMATORS = [
    *USUAL,
    *(quick(name, **options) for name in MODELS for options in case_of(name).variants),
    *(quick(name, backend="torch") for name in COMPILED),
]
SAME_FOR_VARIANTS = (
    "size_of_blocks",
    "order_of_firms",
    "float32",
    "switched_off",
    "no_trace",
    "taken_out",
    "shared_weights",
)
"""Tests of steps that no option changes."""
OUTPUTS = ("params", "loglik", "effect", "efficiency", "std_errors")


def label(estimator):
    return "-".join([estimator.name, *map(str, changed_options(estimator).values())])


def pytest_generate_tests(metafunc):
    """Variants, and models that take long, are tried among the slow tests, and on one panel."""
    with_panel, tried = "panel" in metafunc.fixturenames, []
    for estimator in ESTIMATORS:
        usual, seconds = estimator in USUAL, case_of(estimator.name).seconds
        test = metafunc.function.__name__
        if not usual and any(word in test for word in SAME_FOR_VARIANTS):
            continue
        if "defined_likelihood" in test and not isinstance(estimator, LikelihoodEstimator):
            continue
        marks = [pytest.mark.slow] * (seconds >= 1 or not usual)
        both = usual and not seconds
        in_sines = getattr(estimator, "dynamics", "") in ("drift", "ar1", "ar1_trend")
        for missing in (0.0, 0.1) if both and with_panel else (0.0,) if in_sines else (0.1,):
            name = f"{label(estimator)}-{'gapped' if missing else 'balanced'}"
            tried.append(pytest.param(*(estimator, missing)[: 1 + with_panel], marks=marks, id=name))
    metafunc.parametrize(["estimator", "missing"][: 1 + with_panel], tried)


@pytest.fixture
def panel(estimator, missing):
    return draw_for(estimator.name, missing=missing, walk=0.06)


@pytest.fixture
def fit(estimator, missing):
    return fitted(estimator, missing)


@cache
def fitted(estimator, missing):
    return estimator.fit(draw_for(estimator.name, missing=missing, walk=0.06))


def same(fit, other, tolerance=1e-6, members=slice(None), outputs=OUTPUTS):
    assert fit.status[members].tolist() == other.status.tolist()
    for output in outputs:
        close(getattr(fit, output)[members], getattr(other, output), tolerance)


def with_gradients(
    estimator, y, x, mask, loss=lambda fit: fit.efficiency.nansum() + fit.beta.nansum() + fit.loglik.nansum()
):
    y, x = y.clone().requires_grad_(), x.clone().requires_grad_()
    fit = estimator.fit(tfr.Panel(y, x, mask))
    loss(fit).backward()
    return fit, y.grad, x.grad


def test_outputs_have_their_shapes_and_ranges(estimator, panel, fit):
    assert fit.converged.all()
    assert fit.beta.shape == (3, 2)
    assert fit.cov.shape == (3, len(fit.param_names), len(fit.param_names))
    rows = panel.mask.sum((1, 2))
    assert (fit.nobs < rows if estimator.info.lagged else fit.nobs == rows).all()
    assert torch.equal(fit.efficiency.isnan(), ~panel.mask)
    assert torch.equal(fit.effect.isnan(), ~panel.mask)
    assert ((fit.efficiency[panel.mask] > 0) & (fit.efficiency[panel.mask] <= 1)).all()
    close(fit.beta, np.full((3, 2), 0.5), 0.1)
    assert fit.noise.square().nanmean() < 0.3**2  # what a comparison of models takes for the residual


def test_a_batch_equals_the_separate_fits(estimator, panel):
    mask = panel.mask.clone()
    mask[1] = True  # a complete member among gapped ones takes another path than it does alone
    panel = tfr.Panel(panel.y, panel.x, mask)
    fit = estimator.fit(panel)
    for member in range(len(panel)):
        same(fit, estimator.fit(panel[member]), members=slice(member, member + 1))


@pytest.mark.slow
def test_the_size_of_blocks_changes_nothing(estimator, panel, monkeypatch):
    whole, *gradients = with_gradients(estimator, panel.y, panel.x, panel.mask)
    assert whole.std_errors.isfinite().any()
    monkeypatch.setattr(
        batching, "_CPU_NUMBERS", {"copies": 2**23, "chunk": 2000, "recursion": 1, "block": 1, "tile": 60}
    )
    same(whole, estimator.fit(panel))
    for blocked, gradient in zip(with_gradients(estimator, panel.y, panel.x, panel.mask)[1:], gradients, strict=True):
        close(blocked, gradient, 1e-5)


def test_padding_changes_nothing(estimator, panel, fit):
    y, x = torch.full((3, 35, 24), torch.nan).double(), torch.full((3, 35, 24, 2), torch.nan).double()
    mask, inside = torch.zeros(3, 35, 24, dtype=torch.bool), np.s_[:, 2:32, 3:12]
    y[inside], x[inside], mask[inside] = panel.y, panel.x, panel.mask
    padded = estimator.fit(tfr.Panel(y, x, mask))
    same(padded, fit, outputs=("params", "loglik", "std_errors", "bic"))
    close(padded.efficiency[inside], fit.efficiency, 1e-6)
    assert padded.efficiency[~mask].isnan().all()


def test_masked_values_change_neither_estimates_nor_gradients(estimator):
    panel = draw_for(estimator.name, missing=0.1, walk=0.06)
    hidden = torch.tensor([torch.nan, 1e30, -torch.inf]).double()[:, None, None]  # one for each member
    y, x = torch.where(panel.mask, panel.y, hidden), torch.where(panel.mask[..., None], panel.x, hidden[..., None])
    fit, *gradients = with_gradients(estimator, y, x, panel.mask)
    plain, *expected = with_gradients(estimator, panel.y, panel.x, panel.mask)
    same(fit, plain, 1e-12)
    for gradient, other in zip(gradients, expected, strict=True):
        assert gradient.isfinite().all()
        assert (gradient[~panel.mask] == 0).all()
        close(gradient, other, 1e-12)


def test_units_and_origins_change_nothing(estimator, panel, fit):
    units, origins = torch.tensor([1e6, 1e7]).double(), torch.tensor([0, 1e9]).double()
    if hasattr(estimator, "shift"):  # varying slopes share one variance, so one unit, and origins matter unless shifted
        units, origins = units[[1, 1]], origins * estimator.shift
    moved = estimator.fit(tfr.Panel(panel.y + np.log(1e6), panel.x * units + origins, panel.mask))
    same(moved, fit, outputs=("efficiency", "loglik"))
    close(moved.beta * units, fit.beta)
    if case_of(estimator.name).in_logs:
        return

    stretched = estimator.fit(tfr.Panel(panel.y * 1e6, panel.x, panel.mask))
    close(stretched.beta / 1e6, fit.beta)
    close(stretched.effect / 1e6, fit.effect, 1e-6)
    close(stretched.params / stretched.std_errors, fit.params / fit.std_errors, 1e-5)


def test_the_order_of_firms_changes_nothing(estimator, panel, fit):
    flipped = estimator.fit(tfr.Panel(panel.y.flip(1), panel.x.flip(1), panel.mask.flip(1)))
    close(flipped.efficiency.flip(1), fit.efficiency, 1e-6)


def test_a_cost_frontier_mirrors_a_production_frontier(estimator, panel, fit):
    if hasattr(estimator, "shift"):  # a regressor's minimum is not its mirror image's
        estimator = dataclasses.replace(estimator, shift=False)
        fit = estimator.fit(panel)
    cost = dataclasses.replace(estimator, cost=True).fit(tfr.Panel(-panel.y, -panel.x, panel.mask))
    same(cost, fit, outputs=("beta", "loglik", "efficiency", "std_errors"))
    close(cost.effect, -fit.effect, 1e-6)
    if "Intercept" in fit.param_names:
        close(cost.params[:, 0], -fit.params[:, 0], 1e-6)
    if has_intervals(estimator):
        close(cost.efficiency_interval()[0], fit.efficiency_interval()[0], 1e-6)
        close(cost.effect_interval()[0], -fit.effect_interval()[1], 1e-6)


def test_bad_members_spoil_no_other(estimator, panel):
    y, x, mask = (values[[0, 0, 0, 0, 0, 0, 0, 1]].clone() for values in (panel.y, panel.x, panel.mask))
    mask[0, 5, 5] = mask[1, 5, 5] = True
    y[0, 5, 5], x[1, 5, 5, 0] = torch.nan, torch.inf
    y[2] = 3.0
    mask[3] = False
    mask[4, 1:] = mask[4, :, 2:] = False
    x[5, ..., 1] = 2 * x[5, ..., 0]
    x[6, ..., 1] = 7.0
    fit, y_gradient, x_gradient = with_gradients(estimator, y, x, mask)
    assert fit.status[:7].tolist() == [tfr.Status.INVALID_DATA] * 5 + [tfr.Status.SINGULAR] * 2
    assert not fit.converged[:7].any()
    assert all(getattr(fit, output)[:7].isnan().all() for output in OUTPUTS)
    assert (y_gradient[:7] == 0).all()
    assert (x_gradient[:7] == 0).all()
    alone, gradient, _ = with_gradients(estimator, y[7:], x[7:], mask[7:])
    same(fit, alone, members=slice(7, None))
    close(y_gradient[7:], gradient, 1e-5)


@pytest.mark.parametrize("shape", [(1, 1), (1, 2), (2, 1), (3, 1), (1, 3)])
def test_a_tiny_panel_gets_a_status(estimator, shape):
    panel, _ = draw(2, *shape)
    fit, gradient, _ = with_gradients(estimator, panel.y, panel.x, panel.mask)
    assert (fit.status == tfr.Status.INVALID_DATA).all()
    assert fit.std_errors.isnan().all()
    assert (gradient == 0).all()


def test_no_regressors(estimator, panel, fit):
    whole, estimator = fit, dataclasses.replace(estimator, varying=None) if hasattr(estimator, "varying") else estimator
    fit = estimator.fit(tfr.Panel(panel.y - 0.5 * panel.x.sum(-1), panel.x[..., :0], panel.mask))
    if case_of(estimator.name).own_instruments:
        assert (fit.status == tfr.Status.INVALID_DATA).all()
        return
    assert fit.converged.all()
    assert fit.beta.shape == (3, 0)
    assert torch.equal(fit.std_errors.isfinite(), fit.solution.free)
    if not (estimator.info.lagged or case_of(estimator.name).effects_use_x):  # the first's are also instruments
        assert (fit.efficiency - whole.efficiency).abs().nanmean() < 0.05


def test_whole_fits_run_under_the_meta_default_device(estimator, panel):
    expected, gradient, _ = with_gradients(estimator, panel.y, panel.x, panel.mask)
    with torch.device("meta"):
        fit, meta_gradient, _ = with_gradients(estimator, panel.y, panel.x, panel.mask)
        same(fit, expected, 1e-12)
        if "cluster" in estimator.info.cov_types:
            clustered = dataclasses.replace(estimator, cov_type="cluster").fit(panel)
            assert torch.equal(clustered.cov.isfinite(), fit.cov.isfinite())
        if has_intervals(estimator):
            assert fit.efficiency_interval()[0].device == panel.device
    close(meta_gradient, gradient, 1e-12)


def test_float32(estimator, panel, fit):
    single = estimator.fit(panel.to(dtype=torch.float32))
    assert all(getattr(single, output).dtype == torch.float32 for output in OUTPUTS)
    same(single, fit, 1e-4)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_fits_with_autograd_switched_off(estimator, panel, fit, mode):
    expected = fit
    with mode():
        fit = estimator.fit(tfr.Panel(panel.y.clone().requires_grad_(), panel.x.clone(), panel.mask.clone()))
        same(fit, expected, 1e-12)
    assert not fit.beta.requires_grad


def test_a_fit_leaves_no_trace(estimator, panel):
    before = [values.clone() for values in (panel.y, panel.x, panel.mask, torch.get_rng_state())]
    numpy_state = pickle.dumps(np.random.get_state())
    first = estimator.fit(panel)
    estimator.fit(draw_for(estimator.name, seed=1))
    same(estimator.fit(panel), first, 0)
    assert all(map(torch.equal, before, (panel.y, panel.x, panel.mask, torch.get_rng_state())))
    assert pickle.dumps(np.random.get_state()) == numpy_state
    assert torch.get_default_dtype() == torch.float32


def test_a_failed_member_puts_no_nan_into_shared_weights(estimator, panel):
    def gradient(y, x, mask):
        weights = torch.ones(3, dtype=torch.float64, requires_grad=True)
        fit = estimator.fit(tfr.Panel(y * weights[0], x * weights[1:], mask))
        # Squares of the failed members' NaN send NaN back into the fit.
        sum(values.square().nansum() for values in (fit.params, fit.loglik, fit.efficiency)).backward()
        return weights.grad

    y, x, mask = (values.clone() for values in (panel.y, panel.x, panel.mask))
    x[0, ..., 1], mask[1] = x[0, ..., 0], False
    close(gradient(y, x, mask), gradient(y[2:], x[2:], mask[2:]), 1e-5)
    assert gradient(y, x, mask).isfinite().all()


@pytest.mark.parametrize("boundary", [False, True], ids=["interior", "boundary"])
def test_gradients_equal_finite_differences_of_whole_refits(estimator, panel, boundary, monkeypatch):
    if estimator.info.criterion == "ml" and estimator.info.benchmark == "best_firm":
        # Differences magnify what is left of a search over several variances
        monkeypatch.setattr(lbfgs, "TOLERANCE", 1e-21)
        monkeypatch.setattr(lbfgs, "NEARLY", 1e-15)
    if boundary and case_of(estimator.name).by_row is not None:  # skewed the wrong way
        panel = tfr.Panel(-panel.y, -panel.x, panel.mask)
    elif boundary and getattr(estimator, "dynamics", "").endswith(
        ("ar1", "ar1_trend")
    ):  # no noise, which rho cannot mimic
        smooth = torch.cumsum(draw(seed=1)[0].x[..., 0].cumsum(-1) * 0.1, -1) + draw(seed=1)[0].y[..., :1]
        panel = tfr.Panel(0.5 * panel.x.sum(-1) + smooth, panel.x, panel.mask)
        assert (estimator.fit(panel).status == tfr.Status.BOUNDARY).all()
    elif boundary:  # no effects at all, and noise that alternates and averages zero within each firm
        noise = torch.where(
            panel.mask, 0.1 * draw(seed=1)[0].y + (-1) ** (torch.arange(9) + torch.arange(30)[:, None]), torch.nan
        )
        panel = tfr.Panel(
            0.5 * panel.x.sum(-1) + 0.2 * (noise - noise.nanmean(-1, keepdim=True)).nan_to_num(), panel.x, panel.mask
        )
        fit = estimator.fit(panel)
        assert not case_of(estimator.name).finds_no_effects or (fit.status == tfr.Status.BOUNDARY).all()
        if not fit.converged.any():
            pytest.skip("this model has no optimum on data without effects")
        panel = panel[fit.converged]
    generator = torch.Generator().manual_seed(0)
    dy, dx, weights = (torch.randn(v.shape, generator=generator).double() for v in (panel.y, panel.x, panel.y))

    def outputs(fit):
        scores = [(values * weights).nansum((1, 2)) for values in (fit.efficiency, fit.effect)]
        loglik = [] if fit.loglik.isnan().all() else [fit.loglik]  # GMM has none
        return torch.stack([*fit.params.unbind(-1), *loglik, *scores], -1)

    step = 1e-6
    up, down = (
        outputs(estimator.fit(tfr.Panel(panel.y + h * dy, panel.x + h * dx, panel.mask))) for h in (step, -step)
    )
    y, x = panel.y.clone().requires_grad_(), panel.x.clone().requires_grad_()
    values = outputs(estimator.fit(tfr.Panel(y, x, panel.mask)))
    close(values, outputs(estimator.fit(panel)), 1e-8)
    for value, expected in zip(values.unbind(-1), ((up - down) / (2 * step)).unbind(-1), strict=True):
        y_gradient, x_gradient = torch.autograd.grad(value.sum(), (y, x), retain_graph=True)
        close((y_gradient * dy).sum((1, 2)) + (x_gradient * dx).sum((1, 2, 3)), expected, 1e-4)


def test_the_backends_agree(estimator, panel, fit):
    other = dataclasses.replace(estimator, backend="torch" if estimator.backend == "auto" else "auto").fit(panel)
    same(fit, other, 1e-5)
    if has_intervals(estimator):
        close(torch.stack(fit.efficiency_interval()), torch.stack(other.efficiency_interval()), 1e-3)


def test_members_can_be_taken_out_and_detached(estimator, panel, fit):
    tracked = estimator.fit(tfr.Panel(panel.y.clone().requires_grad_(), panel.x, panel.mask))
    assert tracked[1].beta.requires_grad and type(tracked[1]) is type(fit)
    part = tracked.detach()[1:]
    assert not any(values.requires_grad for values in (part.beta, part.efficiency, part.panel.y))
    same(fit, part, members=slice(1, None))


def test_a_start_from_an_earlier_fit_changes_no_answer(estimator, panel, fit):
    moved = tfr.Panel(panel.y + 0.003 * tfr.Random(0).normal(*panel.y.shape), panel.x, panel.mask)
    cold, warm = estimator.fit(moved), estimator.fit(moved, start=fit)
    same(cold, warm, 1e-4)
    assert warm.iterations.sum() <= cold.iterations.sum() + 3 * len(panel)


def test_intervals_hold_the_estimate_or_are_refused(estimator, panel, fit):
    if not has_intervals(estimator):
        with pytest.raises(tfr.SpecificationError, match="no intervals"):
            fit.efficiency_interval()
        return
    for estimate, interval in ((fit.efficiency, fit.efficiency_interval), (fit.effect, fit.effect_interval)):
        (low, high), (lower, higher) = interval(level=0.9), interval(level=0.99)
        ordered = torch.stack([lower, low, estimate, high, higher])
        assert (ordered[:, panel.mask].diff(dim=0) >= -1e-12).all()
        assert ordered[:, ~panel.mask].isnan().all()


def test_the_search_maximises_the_defined_likelihood(estimator, panel, fit):
    pattern = ObservationPattern.of(panel.mask)
    params = fit.estimates.params.clone().requires_grad_()  # with a tiny spread in place of a reported zero
    at = estimator.residuals(Observations(panel.y, panel.x, panel.z, pattern), params, fit.solution)
    loglik = estimator.loglik_terms(at).sum((1, 2))
    close(loglik, fit.loglik, 1e-10)
    distance = torch.autograd.grad(loglik.sum(), params)[0] * fit.std_errors
    first_step = fit.beta.shape[-1] * (getattr(estimator, "method", "") == "differences")
    assert distance[:, first_step:][fit.solution.free[:, first_step:]].abs().max() < 1e-4


@any_speed
def test_the_table_layer_needs_nothing_more(estimator, panel):
    result = tfr.fit("y ~ x0 + x1", frame(panel), entity="firm", time="year", model=estimator)
    fit = estimator.fit(panel[0])
    close(result.params, fit.params[0], 1e-6)
    close(result.efficiency()["efficiency"], fit.efficiency[0][panel.mask[0]], 1e-6)
    assert estimator.info.title in str(result.summary())


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
def test_cuda_equals_cpu(estimator, panel, fit):
    on_gpu = estimator.fit(panel.to("cuda"))
    for output in OUTPUTS:
        assert getattr(on_gpu, output).is_cuda
        close(getattr(on_gpu, output).cpu(), getattr(fit, output), 1e-6)
