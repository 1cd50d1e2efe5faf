"""The likelihood of the variances, with every state diffuse, and the search for its maximum."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfrontier.core.batching import put, take
from torchfrontier.core.coverage import Coverage
from torchfrontier.core.lbfgs import Bounds, Outcome
from torchfrontier.core.linalg import cholesky, diagonal, inverse_factor
from torchfrontier.core.sample import COLLINEAR
from torchfrontier.core.search import Search, Start, highest
from torchfrontier.likelihoods.trends import Firms, Rotated, System
from torchfrontier.models.tv.blocks import Blocks, periods_to_go
from torchfrontier.models.variances import LARGEST, Coordinates, concentrated, floored, normal_loglik

_SMALL = 100
"""With fewer rows than this, any block may take the place of any other, and there are more starts."""


class Summary(NamedTuple):
    blocks: Blocks
    groups: tuple[Firms | Rotated, ...]
    to_go: Tensor
    nobs: Tensor  # the rows less the diffuse states
    least: Tensor  # the smallest variance that can be told from zero
    full_rank: Tensor
    volume: Tensor  # log |F′MF|, without which the likelihood would depend on the regressors' units
    coordinates: Coordinates


def summarise(blocks: Blocks, moving: Tensor, fixed: Tensor, coverage: Coverage, resolution: Tensor) -> Summary:
    to_go, count = periods_to_go(coverage), fixed.shape[2]
    rotate = rotates(blocks, count - 1 - len(blocks.powers), to_go.shape[-1])
    groups = tuple(firms.rotated() if rotate else firms for firms in blocks.groups(moving, fixed, coverage)[0])
    noise = pad(torch.ones_like(resolution)[:, None], (0, blocks.firm.orders))
    parts = [firms.products(noise)[0][:, :-1, :-1] for firms in groups]
    steps, within = parts[0].shape[-1] + 1 - count, sum(parts[1:], parts[0])
    factor, definite = cholesky(within[:, steps:, steps:])
    full_rank = definite & (diagonal(factor).square() > COLLINEAR * fixed[:, :, :-1].square().sum((1, 3))).all(-1)
    # Period dummies would take up every shock to the common term.
    sizes, taken = diagonal(within)[:, :steps], (inverse_factor(factor) @ within[:, steps:, :steps]).square().sum(1)
    trends = (steps // max(to_go.shape[-1] - 1, 1), to_go.shape[-1] - 1)
    full_rank &= (taken.unflatten(1, trends).sum(-1) < (1 - 1e-9) * sizes.unflatten(1, trends).sum(-1)).all(-1)
    nobs = contrasts(blocks, coverage) - factor.shape[-1]
    least, volume = resolution.square() / coverage.periods, 2 * diagonal(factor).log().sum(-1)

    # A slope's shock is measured by what it does to a typical row.
    size = moving.detach()[:, :, : len(blocks.varying)].square().sum((1, 2, 3)) / coverage.nobs
    one = torch.ones_like(size)
    kinds = [(one, 0)] + [
        (unit, order + 1)
        for trend, unit in ((blocks.firm, one), (blocks.common, one), (blocks.slopes, len(blocks.varying) / size))
        for order in range(trend.orders)
    ]
    units = torch.stack([unit for unit, _ in kinds], -1)
    toes = torch.stack([coverage.periods**-order for _, order in kinds], -1)
    summary = Summary(blocks, groups, to_go, nobs, least, full_rank, volume, Coordinates(units, toes))
    with torch.no_grad():
        _, scale = _along(units * toes, summary)
    # With the firms' own variances far below the shared ones, rounding would rule the result.
    return summary._replace(least=least + 1e-7 * scale, coordinates=Coordinates(units * scale[:, None], toes))


def contrasts(blocks: Blocks, coverage: Coverage) -> Tensor:
    """The rows that the firms' polynomials leave."""
    return (coverage.counts - blocks.firm.degree - 1).relu().sum(-1)


def rotates(blocks: Blocks, k: int, periods: int) -> bool:
    """Whether to pay once for a rotation that makes each evaluation cheap. Its size is cubic in the periods."""
    return blocks.firm.orders < 2 and periods * blocks.columns(k, periods) ** 2 <= 2**17


def system(variances: Tensor, summary: Summary) -> System:
    return System.of(summary.groups, *summary.blocks.split(variances, summary.to_go.shape[-1]))


def _parts(variances: Tensor, summary: Summary) -> tuple[Tensor, Tensor]:
    solved = system(variances, summary)
    return solved.squares, solved.log_determinant - summary.volume


def loglik(variances: Tensor, summary: Summary) -> Tensor:
    """The density of orthonormal contrasts that no diffuse state reaches (Francke, Koopman and de Vos 2010)."""
    return normal_loglik(*_parts(variances, summary), summary.nobs)


def _along(variances: Tensor, summary: Summary) -> tuple[Tensor, Tensor]:
    return concentrated(*_parts(variances, summary), summary.nobs, summary.least)


def variances_at(point: Tensor, summary: Summary) -> Tensor:
    variances, own = summary.coordinates.variances(point), 1 + summary.blocks.firm.orders
    return torch.cat([floored(variances[:, :own], summary.least), variances[:, own:]], -1)


def maximise(search: Search, usable: Tensor) -> tuple[Outcome, Tensor]:
    starts = _starts(search.data, usable, usable & (search.data.nobs < _SMALL))
    outcome = highest(search._replace(differences=True).run_all(starts))
    return outcome, starts[0].bounds.interior(outcome.point)


def survey(search: Search, wanted: Tensor) -> list[tuple[Outcome, Tensor]]:
    starts = _starts(search.data, wanted, wanted, always=True)
    return [(end, starts[0].bounds.interior(end.point)) for end in search._replace(differences=True).run_all(starts)]


def _starts(summary: Summary, usable: Tensor, thorough: Tensor, *, always: bool = False) -> list[Start]:
    """Shared trends can stand in for each other, which makes several maxima. So each has a start in which it leads.

    thorough: the members that get more starts. always: whether those are listed even if none does.
    """
    (unit, toe), own = summary.coordinates, 1 + summary.blocks.firm.orders
    bounds = Bounds(torch.zeros_like(unit), torch.full_like(unit, LARGEST))
    place = torch.arange(unit.shape[-1], device=unit.device)
    # Among the firms' own variances, either the noise leads or the shocks do.
    by_firm = [toe, (toe / toe[:, 1:2]).square().masked_fill(place == 0, 0.1)] if own > 1 else [toe]

    def start(firms: list[Tensor], shared: Tensor, wanted: Tensor) -> Start:
        """At the best multiple of the best of these ratios."""
        members = wanted.nonzero().squeeze(1)
        shapes = [unit * torch.where(place < own, firm, shared) for firm in firms]
        chosen = summary if len(members) == len(wanted) else take(summary, members)
        values, scales = zip(*(_along(shape[members], chosen) for shape in shapes), strict=True)
        best = torch.stack(values, 1).nan_to_num(-torch.inf).argmax(1)[:, None, None]
        variances = (torch.stack(shapes, 1)[members] * torch.stack(scales, 1)[..., None]).take_along_dim(best, 1)
        return Start(summary.coordinates.point(put(shapes[0], members, variances[:, 0])), bounds, wanted)

    usable = usable & summary.full_rank
    leaders, small = range(own, len(place)) if len(place) > own + 1 else (), usable & thorough
    starts = [start(by_firm, shared, usable) for shared in (toe, *((place == one) * toe.sqrt() for one in leaders))]
    if len(place) > 1 and (always or small.any()):
        starts += [start([firm], shared, small) for firm in by_firm for shared in (0 * toe, 1 / toe)]
    return starts
