"""The likelihood of the variances, with every state diffuse, and the search for its maximum."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfrontier.core.numerics.batching import put, take
from torchfrontier.core.numerics.linalg import cholesky, diagonal, inverse_factor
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
from torchfrontier.models.tv.blocks import StateBlocks, periods_to_go
from torchfrontier.models.tv.likelihood import FirmGroup, Rotated, StackedSystem

_SMALL = 100
"""With fewer rows than this, any block may take the place of any other, and there are more starts."""


class TimeVaryingData(NamedTuple):
    blocks: StateBlocks
    groups: tuple[FirmGroup | Rotated, ...]
    to_go: Tensor
    nobs: Tensor  # the rows less the diffuse states
    least: Tensor  # the smallest variance that can be told from zero
    full_rank: Tensor
    volume: Tensor  # log |F′MF|, without which the likelihood would depend on the regressors' units
    reparam: VarianceReparameterisation


def summarise(
    blocks: StateBlocks, moving: Tensor, fixed: Tensor, pattern: ObservationPattern, resolution: Tensor
) -> TimeVaryingData:
    to_go, count = periods_to_go(pattern), fixed.shape[2]
    rotate = rotates(blocks, count - 1 - len(blocks.powers), to_go.shape[-1])
    groups = tuple(firms.rotated() if rotate else firms for firms in blocks.groups(moving, fixed, pattern)[0])
    noise = pad(torch.ones_like(resolution)[:, None], (0, blocks.firm.orders))
    parts = [firms.products(noise)[0][:, :-1, :-1] for firms in groups]
    steps, within = parts[0].shape[-1] + 1 - count, sum(parts[1:], parts[0])
    factor, definite = cholesky(within[:, steps:, steps:])
    full_rank = definite & (diagonal(factor).square() > COLLINEAR * fixed[:, :, :-1].square().sum((1, 3))).all(-1)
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
        blocks, groups, to_go, nobs, least, full_rank, volume, VarianceReparameterisation(units, linear_offsets)
    )
    with torch.no_grad():
        _, scale = _along(units * linear_offsets, data)
    # With the firms' own variances far below the shared ones, rounding would rule the result.
    return data._replace(
        least=least + 1e-7 * scale, reparam=VarianceReparameterisation(units * scale[:, None], linear_offsets)
    )


def contrasts(blocks: StateBlocks, pattern: ObservationPattern) -> Tensor:
    """The rows that the firms' polynomials leave."""
    return (pattern.counts - blocks.firm.degree - 1).relu().sum(-1)


def rotates(blocks: StateBlocks, k: int, periods: int) -> bool:
    """Whether to pay once for a rotation that makes each evaluation cheap. Its size is cubic in the periods."""
    return blocks.firm.orders < 2 and periods * blocks.columns(k, periods) ** 2 <= 2**17


def system(variances: Tensor, data: TimeVaryingData) -> StackedSystem:
    return StackedSystem.of(data.groups, *data.blocks.split(variances, data.to_go.shape[-1]))


def _parts(variances: Tensor, data: TimeVaryingData) -> tuple[Tensor, Tensor]:
    solved = system(variances, data)
    return solved.squares, solved.log_determinant - data.volume


def loglik(variances: Tensor, data: TimeVaryingData) -> Tensor:
    """The density of orthonormal contrasts that no diffuse state reaches (Francke, Koopman and de Vos 2010)."""
    return normal_loglik(*_parts(variances, data), data.nobs)


def _along(variances: Tensor, data: TimeVaryingData) -> tuple[Tensor, Tensor]:
    return concentrated(*_parts(variances, data), data.nobs, data.least)


def variances_at(point: Tensor, data: TimeVaryingData) -> Tensor:
    variances, firm_specific = data.reparam.variances(point), 1 + data.blocks.firm.orders
    return torch.cat([floored(variances[:, :firm_specific], data.least), variances[:, firm_specific:]], -1)


def maximise(search: Search, usable: Tensor) -> tuple[OptimizeResult, Tensor]:
    starts = _starts(search.data, usable, usable & (search.data.nobs < _SMALL))
    result = highest(search._replace(differences=True).run_all(starts))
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
