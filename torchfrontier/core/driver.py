"""The steps of a fit that every model shares, and that none overrides."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial, singledispatch
from typing import Any

import torch
from torch import Tensor

from torchfrontier.core.compiled.backend import needs_graph, uses_kernels
from torchfrontier.core.inference.covariance import transformed
from torchfrontier.core.numerics.batching import blockwise, map_tensors, per_member
from torchfrontier.core.optimise import graphs
from torchfrontier.core.panel import observations_of
from torchfrontier.core.parameters import Layout
from torchfrontier.core.pattern import ObservationPattern
from torchfrontier.core.protocol import HasOptima, Model, named_columns
from torchfrontier.core.records import Estimates, Prediction, Problem, Residuals, Solution, WarmStart
from torchfrontier.core.sample import Observations, Sample, Scaling
from torchfrontier.core.status import Status
from torchfrontier.core.terms import DesignScaling

_LOG2_E = math.log2(math.e)  # exp2 is twice as fast as exp
_LOWEST_EXPONENT = {torch.float32: -126.0, torch.float64: -1022.0}  # a score never underflows to zero


def fit_members(model: Model, panel: dict[str, Any], start: WarmStart | None) -> tuple[Estimates, Tensor, Tensor]:
    """The estimates, the effects and the efficiency, from the `tensors_of` a panel."""
    aliases = {name: panel[name].view_as(panel[name]) for name in "yxz"}  # whose hooks leave the caller's alone
    y, x, z, _ = observations = observations_of(panel | aliases)
    estimates = estimate(model, observations, start)
    status = estimates.solution.status
    for variable in (y, x, z):
        if variable.requires_grad and (status > Status.BOUNDARY).any():
            variable.register_hook(partial(_only_for, status <= Status.BOUNDARY))

    def predict(observations: Observations, params: Tensor, solution: Solution[Any]) -> tuple[Tensor, Tensor]:
        at = model.residuals(observations, params, solution)
        return presented(model.predict(at), observations.y, at.pattern, cost=model.cost)

    scores, params = None, estimates.params
    if uses_kernels(model.backend, y) and not needs_graph(y, x, z):
        scores = compiled_scores(model, observations, params)
    if scores is None:
        scores = blockwise(predict, observations, params, estimates.solution, size=model.block_size("predict", x))
    refused = (status >= Status.SINGULAR)[:, None, None]
    if refused.any():
        scores = map_tensors(lambda part: part.masked_fill(refused, torch.nan), scores)
    return estimates, *scores


@singledispatch
def compiled_scores(model: Model, observations: Observations, params: Tensor) -> tuple[Tensor, Tensor] | None:
    """`residuals`, `predict` and `presented` as one kernel, in a family where they take as long as the search."""
    return None


def estimate(model: Model, observations: Observations, start: WarmStart | None = None) -> Estimates:
    def block(observations: Observations, start: WarmStart | None) -> Estimates:
        problem, screening = pose(model, observations)
        return _in_data_units(model, model.estimate(problem._replace(start=start)), problem, screening)

    size = model.block_size("estimate", observations.x, complete=observations.pattern.complete)
    with graphs.compiling(model.compile):
        return blockwise(block, observations, start, size=size)


def optima(model: Model, observations: Observations) -> list[Estimates]:
    """Where each search ends, in a model that has several."""
    if not isinstance(model, HasOptima):
        return []
    problem, screening = pose(model, observations)
    return [_in_data_units(model, solution, problem, screening) for solution in model.optima(problem)]


def pose(model: Model, observations: Observations) -> tuple[Problem, Tensor]:
    """The data in standard units, and the status that they alone decide."""
    _, x, z, pattern = observations
    (statistics, scaling), layout = model.statistics(observations), model.parameters(x.shape[-1])
    scaling = scaling._replace(
        designs={name: DesignScaling.of(terms, z, pattern) for name, terms in layout.linear.items()}
    )
    screening = _screen(model, layout, statistics.gram.detach(), scaling, observations)
    designs = _designs(layout, observations, scaling)
    usable, compiled = screening == Status.CONVERGED, uses_kernels(model.backend, x)
    return Problem(statistics, designs, usable, observations, scaling, compiled=compiled), screening


def standardised(model: Model, observations: Observations, scaling: Scaling) -> Sample:
    """The rows in a fit's standard units, as a production frontier.

    Parameters
    ----------
    model : Estimator
        For its side of the frontier.
    observations : Observations
        The data.
    scaling : Scaling
        That of the estimates.

    Returns
    -------
    Sample

    Examples
    --------
    >>> import torchfrontier as tfr
    >>> drawn = tfr.design("dks4")(tfr.Random(0), 3, 40, 8)
    >>> panel = tfr.Panel(drawn.y, drawn.x)
    >>> fit = tfr.estimator("fe").fit(panel)
    >>> fit.from_data(lambda data, at: tfr.extend.standardised(fit.estimator, data, at.scaling).variables).shape
    torch.Size([3, 3, 40, 8])
    """
    y, x, _, pattern = observations
    sample = scaling.whitening(cost=model.cost).apply(y, x, pattern)
    return sample._replace(designs=_designs(model.parameters(x.shape[-1]), observations, scaling))


def residuals_at(model: Model, observations: Observations, estimates: Estimates) -> Residuals[Any]:
    return model.residuals(observations, estimates.params, estimates.solution)


def covariance(model: Model, observations: Observations, estimates: Estimates) -> Tensor:
    """That of the estimates in the data's units."""
    cov = model.covariance(observations, estimates)
    if not model.info.standardised:
        return cov
    return transformed(cov, model.parameters(observations.x.shape[-1]).jacobian(estimates.scaling, cost=model.cost))


def presented(prediction: Prediction, y: Tensor, pattern: ObservationPattern, *, cost: bool) -> tuple[Tensor, Tensor]:
    """Effects in the sign of the data and efficiency in (0, 1], like y, with NaN where there is no score."""
    effect = -prediction.effect if cost else prediction.effect
    efficiency = (prediction.log_efficiency * _LOG2_E).clamp(_LOWEST_EXPONENT[y.dtype], 0.0).exp2_()
    effect, efficiency = (pattern.observed(part.to(y.dtype), torch.nan).expand_as(y) for part in (effect, efficiency))
    return effect.contiguous(), efficiency.contiguous()


def _in_data_units(model: Model, solution: Solution[Any], problem: Problem, screening: Tensor) -> Estimates:
    info, scaling, params = model.info, problem.scaling, solution.params
    solution = solution._replace(status=torch.where(problem.usable, solution.status, screening))
    if info.standardised:
        params = model.parameters(problem.observations.x.shape[-1]).in_data_units(params, scaling, cost=model.cost)
    else:
        solution = solution._replace(loglik=solution.loglik + solution.nobs_effective * scaling.scale.log())
    params = torch.where((solution.status < Status.SINGULAR)[:, None], params, torch.nan)
    return Estimates(solution, scaling, params, solution.nobs_effective if info.lagged else problem.pattern.nobs)


def _designs(layout: Layout, observations: Observations, scaling: Scaling) -> dict[str, Tensor]:
    _, _, z, pattern = observations
    return {name: design.design(layout.linear[name], z, pattern) for name, design in scaling.designs.items()}


def _screen(model: Model, layout: Layout, gram: Tensor, scaling: Scaling, observations: Observations) -> Tensor:
    """The status that the data alone decide, or CONVERGED where nothing is wrong with them."""
    valid, (_, _, z, pattern), covariates = scaling.finite & scaling.varies, observations, named_columns(model, "z")
    if covariates.columns:
        valid = valid & covariates.values(z.detach(), pattern).square().sum((1, 2, 3)).isfinite()
    for requirement in model.requirements(pattern, layout.k):
        valid = valid & requirement.met
    full_rank = scaling.identifies(gram, pattern.nobs)
    for design in scaling.designs.values():
        full_rank = full_rank & design.full_rank
    for name, scope in layout.scopes(pattern).items():
        full_rank = full_rank & DesignScaling.of(layout.linear[name], z, ObservationPattern.of(scope.mask)).full_rank
    return torch.where(valid, torch.where(full_rank, Status.CONVERGED, Status.SINGULAR), Status.INVALID_DATA)


@contextmanager
def autograd_enabled() -> Iterator[None]:
    """Lets a search differentiate its objective even where the caller is in inference mode."""
    recording = torch.is_grad_enabled()
    with torch.inference_mode(False), torch.set_grad_enabled(recording):
        yield


def _only_for(converged: Tensor, gradient: Tensor) -> Tensor:
    """A member that failed passes on no gradient, and so no NaN."""
    return torch.where(per_member(converged, gradient), gradient, 0.0)
