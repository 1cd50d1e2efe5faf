"""The evidence behind a fit's diagnostics, for a whole batch at once. Weights play no part in it."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchfrontier.core.numerics.linalg import cross_products, diagonal, matvec
from torchfrontier.core.numerics.within import firm_means
from torchfrontier.core.optimise.weighting import Root
from torchfrontier.core.pattern import ObservationPattern


class SizeEvidence(NamedTuple):
    correlation: Tensor  # [batch]: among firms, of mean log efficiency with size
    firms: Tensor


def firm_sizes(x: Tensor, slopes: Tensor, pattern: ObservationPattern) -> Tensor:
    """[batch, firm]: the response that pooled slopes expect. The response itself would hold the firm's efficiency."""
    return firm_means(pattern.observed((x.flatten(1, 2) @ slopes[..., None].to(x)).view(x.shape[:-1])), pattern)[..., 0]


def with_size(sizes: Tensor, efficiency: Tensor, pattern: ObservationPattern) -> SizeEvidence:
    present = pattern.counts > 0
    pair = torch.stack([sizes, firm_means(pattern.observed(efficiency.log()), pattern)[..., 0]], 1) * present[:, None]
    firms = present.sum(-1)
    gram = cross_products((pair - pair.sum(-1, keepdim=True) / firms[:, None, None]) * present[:, None])
    varies = (diagonal(gram) > 1e-16 * firms[:, None]).all(-1)
    return SizeEvidence(torch.where(varies, gram[:, 0, 1] / diagonal(gram).prod(-1).sqrt(), torch.nan), firms)


class SlopeEvidence(NamedTuple):
    """[batch, k] each, and NaN for a regressor that does not vary in both ways."""

    within: Tensor
    between: Tensor
    statistic: Tensor  # t, of their difference
    moved: Tensor  # the standard deviation of what the difference adds to firms' effects, over that of those effects
    dof: Tensor  # [batch]


class _FirmRegression(NamedTuple):
    slopes: Tensor  # [batch, k]
    variances: Tensor  # the larger of the classical one and that clustered by firm
    kept: Tensor
    residual: Tensor  # [batch, firm, time]

    @staticmethod
    def of(variables: Tensor, sizes: Tensor, dof: Tensor) -> "_FirmRegression":
        """variables: [batch, k + 1, firm, time]. One that earlier ones span, but for this much, is left out."""
        gram = cross_products(variables)
        root = Root.of(gram[:, :-1, :-1], sizes)
        inverse = root.matrix.mT @ root.matrix
        slopes = matvec(inverse, gram[:, :-1, -1])
        residual = variables[:, -1] - (slopes[:, None] @ variables[:, :-1].flatten(2)).view_as(variables[:, -1])
        scores = (variables[:, :-1] * residual[:, None]).sum(-1)
        classical = (
            diagonal(inverse) * (residual.square().sum((1, 2)) / (dof - root.kept.sum(-1)).clamp_min(1))[:, None]
        )
        return _FirmRegression(
            slopes, torch.maximum(classical, (inverse @ scores).square().sum(-1)), root.kept, residual
        )


def within_and_between(y: Tensor, x: Tensor, pattern: ObservationPattern) -> tuple[SlopeEvidence, Tensor]:
    """Mundlak's comparison, and [batch] the t statistic of a trend within firms, NaN if the regressors hold one."""
    present = (pattern.counts > 0).double()[:, None, :, None]
    variables = pattern.observed(
        torch.cat([x.movedim(-1, 1), pattern.time.expand_as(y)[:, None], y[:, None]], 1).double()
    )
    means, firms, k = firm_means(variables, pattern), present.sum((1, 2, 3)), x.shape[-1]
    moving, rows = pattern.observed(variables - means), pattern.nobs - pattern.firms
    means = (means - means.sum(2, keepdim=True) / firms[:, None, None, None]) * present
    sizes = moving.square().sum((2, 3)) / pattern.nobs[:, None] + means.square().sum((2, 3)) / firms[:, None]
    trended = _FirmRegression.of(moving, 1e3 * sizes[:, :-1] * pattern.nobs[:, None], rows)
    trend = torch.where(trended.kept[:, k], trended.slopes[:, k] * trended.variances[:, k].rsqrt(), torch.nan)

    # What is constant within firms goes first, so that means which are already in the frontier leave nothing.
    inside, means = trended.slopes[:, :k], means[..., 0]
    effects = means[:, -1:] - trended.slopes[:, None] @ means[:, :-1]
    varies = trended.kept[:, :k, None]
    design = torch.cat([means[:, k : k + 1], means[:, :k] * ~varies, means[:, :k] * varies, effects], 1)[..., None]
    sizes = torch.cat([sizes[:, k : k + 1], sizes[:, :k], sizes[:, :k]], 1) * firms[:, None]
    across = _FirmRegression.of(design, 1e3 * sizes, firms - 1)
    gap, both = across.slopes[:, k + 1 :], across.kept[:, k + 1 :]
    statistic = gap * (across.variances[:, k + 1 :] + trended.variances[:, :k]).rsqrt()
    moved = (gap[..., None] * means[:, :k]).norm(dim=-1) / effects.norm(dim=-1)
    parts = [torch.where(both, part, torch.nan) for part in (inside, inside + gap, statistic, moved)]
    return SlopeEvidence._make([*parts, firms - 1 - across.kept.sum(-1)]), trend


def skewness(residual: Tensor, pattern: ObservationPattern) -> Tensor:
    """[batch]: the third moment of residuals over its standard error, which allows for firm effects."""
    centred = pattern.observed(residual - (pattern.observed(residual).sum((1, 2)) / pattern.nobs)[:, None, None])
    variance = (centred.square().sum((1, 2)) / pattern.nobs)[:, None, None]
    by_firm = (centred * (centred.square() - 3 * variance)).sum(-1)
    about = by_firm - pattern.counts * (by_firm.sum(-1) / pattern.nobs)[:, None]
    return by_firm.sum(-1) / about.square().sum(-1).sqrt()


class LeaderEvidence(NamedTuple):
    """[batch] each: the largest step in the benchmark that is owed to a firm's coming or going."""

    step: Tensor
    relative: Tensor  # to the standard deviation of log efficiency
    firm: Tensor
    period: Tensor  # in which it is there
    leaves: Tensor


def changing_leader(efficiency: Tensor, pattern: ObservationPattern) -> LeaderEvidence:
    logs, periods = pattern.observed(efficiency.log(), -torch.inf), efficiency.shape[-1]
    staying = logs.isfinite()[..., 1:] & logs.isfinite()[..., :-1]
    # Against the best firm that is there on both sides, before each step and after it.
    sides = torch.cat([logs[..., :-1], logs[..., 1:]], -1)
    steps = (-sides.masked_fill(~staying.repeat(1, 1, 2), -torch.inf).amax(1)).nan_to_num(0.0, 0.0)
    step, place = steps.max(-1)
    leaves, seen = place < periods - 1, pattern.observed(logs)
    sigma = (seen.square().sum((1, 2)) / pattern.nobs - (seen.sum((1, 2)) / pattern.nobs).square()).sqrt()
    firm = sides.argmax(1).gather(1, place[:, None])[:, 0]
    return LeaderEvidence(step, step / sigma, firm, torch.where(leaves, place, place - periods + 2), leaves)
