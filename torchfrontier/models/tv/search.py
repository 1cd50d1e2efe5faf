"""The likelihood of the variances, with every state diffuse, and the search for its maximum."""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfrontier.core.compiled.backend import needs_graph
from torchfrontier.core.compiled.packing import Kernel
from torchfrontier.core.numerics.batching import flattened, put, take
from torchfrontier.core.numerics.linalg import cholesky, diagonal, inverse_factor
from torchfrontier.core.optimise.derivatives import with_gradient
from torchfrontier.core.optimise.lbfgs import Bounds, OptimizeResult
from torchfrontier.core.optimise.search import Search, Start, highest
from torchfrontier.core.optimise.variances import (
    LARGEST,
    VarianceReparameterisation,
    concentrated,
    floored,
    normal_loglik,
)
from torchfrontier.core.pattern import ObservationPattern
from torchfrontier.core.sample import COLLINEAR
from torchfrontier.models.tv import compiled
from torchfrontier.models.tv.blocks import StateBlocks, periods_to_go
from torchfrontier.models.tv.likelihood import Firms, StackedSystem

_SMALL = 100
"""With fewer rows than this, any block may take the place of any other, and there are more starts."""
_MOST_GROUPS = 3
"""Beyond so many, the search does not hold all their graphs at once."""


class TimeVaryingData(NamedTuple):
    blocks: StateBlocks
    firms: Firms
    to_go: Tensor
    nobs: Tensor  # the rows less the diffuse states
    least: Tensor  # the smallest variance that can be told from zero
    full_rank: Tensor
    volume: Tensor  # log |F′MF|, without which the likelihood would depend on the regressors' units
    reparam: VarianceReparameterisation
    kernel: Kernel | None = None


def summarise(
    blocks: StateBlocks, moving: Tensor, fixed: Tensor, pattern: ObservationPattern, resolution: Tensor, kernels: bool
) -> TimeVaryingData:
    to_go, count = periods_to_go(pattern), fixed.shape[2]
    rotate = rotates(blocks, count - 1 - len(blocks.powers), to_go.shape[-1])
    shocks, groups = blocks.shocks(to_go), blocks.groups(moving, fixed, pattern)[0]
    rotated = [group.rotated(shocks) for group in groups if rotate]
    firms = Firms(tuple(rotated or groups), shocks)
    noise = pad(torch.ones_like(resolution)[:, None], (0, blocks.firm.orders))
    steps, within = shocks.shape[-1], firms.products(noise)[0][:, :-1, :-1]
    factor, definite = cholesky(within[:, steps:, steps:])
    full_rank = definite & (diagonal(factor).square() > COLLINEAR * fixed.detach().norm(dim=(1, 3))[:, :-1] ** 2).all(
        -1
    )
    # Period dummies would take up every shock to the common term.
    sizes, taken = diagonal(within)[:, :steps], (inverse_factor(factor) @ within[:, steps:, :steps]).square().sum(1)
    trends = (steps // max(to_go.shape[-1] - 1, 1), to_go.shape[-1] - 1)
    full_rank &= (taken.unflatten(1, trends).sum(-1) < (1 - 1e-9) * sizes.unflatten(1, trends).sum(-1)).all(-1)
    nobs = contrasts(blocks, pattern) - factor.shape[-1]
    least, volume = resolution.square() / pattern.periods, 2 * diagonal(factor).log().sum(-1)

    # A slope's shock is measured by what it does to a typical row.
    size = moving.detach()[:, :, : len(blocks.varying)].square().sum((1, 2, 3)) / pattern.nobs
    one = torch.ones_like(size)
    kinds = [(one, 0)] + [
        (unit, order + 1)
        for trend, unit in ((blocks.firm, one), (blocks.common, one), (blocks.slopes, len(blocks.varying) / size))
        for order in range(trend.orders)
    ]
    units = torch.stack([unit for unit, _ in kinds], -1)
    linear_offsets = torch.stack([pattern.periods**-order for _, order in kinds], -1)
    data = TimeVaryingData(
        blocks, firms, to_go, nobs, least, full_rank, volume, VarianceReparameterisation(units, linear_offsets)
    )
    with torch.no_grad():
        _, scale = _along(units * linear_offsets, data)
    # With the firms' own variances far below the shared ones, rounding would rule the result.
    data = data._replace(
        least=least + 1e-7 * scale, reparam=VarianceReparameterisation(units * scale[:, None], linear_offsets)
    )
    if not (kernels and rotate):
        return data
    numbers = torch.cat([torch.stack([nobs, data.least, volume], 1), *data.reparam], 1).detach()
    return data._replace(kernel=compiled.likelihood(rotated, blocks, to_go.shape[-1])._replace(numbers=numbers))


def contrasts(blocks: StateBlocks, pattern: ObservationPattern) -> Tensor:
    """The rows that the firms' polynomials leave."""
    return (pattern.counts - blocks.firm.degree - 1).relu().sum(-1)


def rotates(blocks: StateBlocks, k: int, periods: int) -> bool:
    """Whether to pay once for a rotation that makes each evaluation cheap. Its size is cubic in the periods."""
    return blocks.firm.orders < 2 and periods * blocks.columns(k, periods) ** 2 <= 2**17


def system(variances: Tensor, data: TimeVaryingData) -> StackedSystem:
    firm_specific, shared = data.blocks.split(variances, data.to_go.shape[-1])
    return StackedSystem.of(*data.firms.products(firm_specific), shared)


def _parts(variances: Tensor, data: TimeVaryingData) -> tuple[Tensor, Tensor]:
    solved = system(variances, data)
    return solved.squares, solved.log_determinant - data.volume


def loglik(variances: Tensor, data: TimeVaryingData) -> Tensor:
    """The density of orthonormal contrasts that no diffuse state reaches (Francke, Koopman and de Vos 2010)."""
    if len(data.firms.groups) > _MOST_GROUPS and needs_graph(variances) and not needs_graph(*flattened(data)):
        return with_gradient(partial(_group_by_group, data=data), variances)
    return normal_loglik(*_parts(variances, data), data.nobs)


def _group_by_group(variances: Tensor, data: TimeVaryingData) -> tuple[Tensor, Tensor]:
    """The value and the gradient, with one group's graph at a time."""
    periods = data.to_go.shape[-1]
    with torch.no_grad():
        gram, logs = data.firms.summed(data.blocks.split(variances, periods)[0])
    with torch.enable_grad():
        gram, variances = gram.requires_grad_(), variances.detach().requires_grad_()
        solved = StackedSystem.of(data.firms.in_shocks(gram), logs, data.blocks.split(variances, periods)[1])
        value = normal_loglik(solved.squares, solved.log_determinant - data.volume, data.nobs)
        by_gram, gradient = torch.autograd.grad(value.sum(), (gram, variances), materialize_grads=True)
        for group in data.firms.groups:
            own, logs = group.products(data.blocks.split(variances, periods)[0])
            gradient = gradient + torch.autograd.grad((own * by_gram).sum() - 0.5 * logs.sum(), variances)[0]
    return value.detach(), gradient


def _along(variances: Tensor, data: TimeVaryingData) -> tuple[Tensor, Tensor]:
    return concentrated(*_parts(variances, data), data.nobs, data.least)


def variances_at(point: Tensor, data: TimeVaryingData) -> Tensor:
    variances, firm_specific = data.reparam.variances(point), 1 + data.blocks.firm.orders
    return torch.cat([floored(variances[:, :firm_specific], data.least), variances[:, firm_specific:]], -1)


def maximise(search: Search, usable: Tensor) -> tuple[OptimizeResult, Tensor]:
    starts = _starts(search.data, usable, usable & (search.data.nobs < _SMALL))
    result = highest(search._replace(differences=True).run_all(starts))
    if search.data.kernel is not None:  # where it costs little
        result = search.polish(result, starts[0].bounds)
    return result, starts[0].bounds.interior(result.point)


def survey(search: Search, wanted: Tensor) -> list[tuple[OptimizeResult, Tensor]]:
    starts = _starts(search.data, wanted, wanted, always=True)
    return [(end, starts[0].bounds.interior(end.point)) for end in search._replace(differences=True).run_all(starts)]


def _starts(data: TimeVaryingData, usable: Tensor, thorough: Tensor, *, always: bool = False) -> list[Start]:
    """Shared trends can stand in for each other, which makes several maxima. So each has a start in which it leads.

    thorough: the members that get more starts. always: whether those are listed even if none does.
    """
    (unit, linear_offset), firm_specific = data.reparam, 1 + data.blocks.firm.orders
    bounds = Bounds(torch.zeros_like(unit), torch.full_like(unit, LARGEST))
    place = torch.arange(unit.shape[-1], device=unit.device)
    # Among the firms' own variances, either the noise leads or the shocks do.
    by_firm = (
        [linear_offset, (linear_offset / linear_offset[:, 1:2]).square().masked_fill(place == 0, 0.1)]
        if firm_specific > 1
        else [linear_offset]
    )

    def start(firms: list[Tensor], shared: Tensor, wanted: Tensor) -> Start:
        """At the best multiple of the best of these ratios."""
        members = wanted.nonzero().squeeze(1)
        shapes = [unit * torch.where(place < firm_specific, firm, shared) for firm in firms]
        chosen = data if len(members) == len(wanted) else take(data, members)
        values, scales = zip(*(_along(shape[members], chosen) for shape in shapes), strict=True)
        best = torch.stack(values, 1).nan_to_num(-torch.inf).argmax(1)[:, None, None]
        variances = (torch.stack(shapes, 1)[members] * torch.stack(scales, 1)[..., None]).take_along_dim(best, 1)
        return Start(data.reparam.point(put(shapes[0], members, variances[:, 0])), bounds, wanted)

    usable = usable & data.full_rank
    leaders, small = range(firm_specific, len(place)) if len(place) > firm_specific + 1 else (), usable & thorough
    starts = [
        start(by_firm, shared, usable)
        for shared in (linear_offset, *((place == one) * linear_offset.sqrt() for one in leaders))
    ]
    if len(place) > 1 and (always or small.any()):
        starts += [
            start([firm], shared, small) for firm in by_firm for shared in (0 * linear_offset, 1 / linear_offset)
        ]
    return starts
