"""Efficiency relative to the best firm (Schmidt and Sickles 1984; Cornwell, Schmidt and Sickles 1990).

Effects are [batch, ..., firm, time]. Those that are constant over time have a time axis of length 1, and every firm
then competes with every other.
"""

from collections.abc import Iterable, Iterator
from typing import Annotated, NamedTuple

import torch
from torch import Tensor

from torchfrontier.core.inference.quantiles import Draws, outer_quantiles
from torchfrontier.core.options import Between
from torchfrontier.core.pattern import ObservationPattern
from torchfrontier.core.records import Prediction

Trim = Annotated[float, Between(0, 0.49)]


def relative_log_efficiency(effect: Tensor, pattern: ObservationPattern, trim: float) -> Tensor:
    """aᵢₜ − maxⱼ aⱼₜ, over the firms observed in period t.

    trim: the share of each period's effects, at each end, that is first pulled in to the quantile there.
    """
    if trim:
        effect = effect.clamp(*trimming_limits(effect, pattern, trim))
    return effect - _competing(effect, pattern, -torch.inf).amax(-2, keepdim=True).nan_to_num(neginf=0.0)


def against_best(effect: Tensor, pattern: ObservationPattern, trim: float) -> Prediction:
    """Effects with their log efficiency relative to the best firm.

    Parameters
    ----------
    effect : Tensor
        [batch, firm, time], or [batch, firm, 1] if it is constant.
    pattern : ObservationPattern
        Which cells are observed.
    trim : float
        The share of each period's effects, at each end, that is pulled in.

    Returns
    -------
    Prediction

    Examples
    --------
    >>> import torch
    >>> from torchfrontier import extend
    >>> pattern = extend.ObservationPattern.of(torch.ones(1, 2, 2, dtype=torch.bool))
    >>> extend.against_best(torch.tensor([[[1.0], [3.0]]]), pattern, 0.0).log_efficiency.tolist()
    [[[-2.0], [0.0]]]
    """
    return Prediction(effect, relative_log_efficiency(effect, pattern, trim))


def relative_log_interval(
    effect: Tensor,
    variance: Tensor,
    pattern: ObservationPattern,
    trim: float,
    critical: float,
    shared: Iterable[Tensor] = (),
) -> tuple[Tensor, Tensor]:
    """Limits for a firm's log efficiency, from its distance to its best rival.

    The leader's rival is the runner-up, so its interval reaches below zero unless it is clearly ahead.

    variance: of each firm's own, independent error.
    shared: its loadings on standard normal errors that are common to the firms, in parts [batch, error, firm, time].
    """
    variance, rivals = variance.expand_as(effect), _rivals(effect, pattern)[1]
    variance = variance + variance.gather(1, rivals)
    for part in shared:
        variance = variance + (part - part.take_along_dim(rivals[:, None], 2)).square().sum(1)
    margin, lead = critical * variance.sqrt() * (effect.shape[1] > 1), _lead(effect, pattern, trim)
    return (lead - margin).clamp_max(0), (lead + margin).clamp_max(0)


def relative_log_limits(
    effect: Tensor, draws: Draws, pattern: ObservationPattern, trim: float, level: float
) -> tuple[Tensor, Tensor]:
    """Limits for log efficiency, from draws that scatter about the estimated effects as those do about the truth.

    The best of many noisy effects is too high, so estimated scores are too low, and the scores of draws are lower
    still. Their quantiles are therefore no interval. Instead, the draws' errors are added to a set of effects that
    stands for the truth, which shows how far estimated scores fall from true ones. That depends on how crowded the top
    is, which the data hardly show, so each limit takes the case that is hardest for it. For the lower, the estimated
    best has no bias. For the upper, the leaders are tied at the lowest frontier that the estimates allow.
    """
    errors = _ScoreErrors.of(effect, draws, pattern, trim, level)

    def both(run: Tensor) -> tuple[Tensor, Tensor]:
        apart, close, unbiased = errors.cases(run)
        return torch.minimum(apart, close), torch.maximum(unbiased, close)

    lowest, highest = outer_quantiles(map(both, draws.runs()), draws.size, level)
    lead = _lead(effect[:, None], pattern, trim)[:, 0]
    return (lead - highest.clamp_min(0)).clamp_max(0), (lead - lowest.clamp_max(0)).clamp_max(0)


def plausible_log_efficiency(
    effect: Tensor, draws: Draws, pattern: ObservationPattern, trim: float, level: float
) -> Iterator[tuple[Tensor, ...]]:
    """Runs of joint draws of the true scores, under each of the cases that `relative_log_limits` weighs."""
    errors, lead = _ScoreErrors.of(effect, draws, pattern, trim, level), _lead(effect[:, None], pattern, trim)
    return (tuple((lead - error).clamp_max(0) for error in errors.cases(run)) for run in draws.runs())


class _ScoreErrors(NamedTuple):
    effect: Tensor  # [batch, 1, firm, time], as are the next two
    crowded: Tensor
    bias: Tensor
    pattern: ObservationPattern
    trim: float

    @staticmethod
    def of(effect: Tensor, draws: Draws, pattern: ObservationPattern, trim: float, level: float) -> "_ScoreErrors":
        effect = effect[:, None]
        errors, variance = (
            _ScoreErrors(effect, effect, torch.zeros_like(effect), pattern, trim),
            torch.zeros_like(effect),
        )
        for run in draws.runs():
            variance += _about_mean(run - effect, pattern).square().sum(1, keepdim=True) / draws.size
            errors.bias.add_(errors.given(effect, run).sum(1, keepdim=True) / draws.size)
        crowded = _shrunk(effect, variance, pattern) if trim else _tied(effect, variance, pattern, level)
        return errors._replace(crowded=crowded)

    def given(self, truth: Tensor, run: Tensor) -> Tensor:
        estimated, true = (_lead(one, self.pattern, self.trim) for one in (truth + run - self.effect, truth))
        return (estimated - true).nan_to_num(0.0)

    def cases(self, run: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """With the leaders as far apart as estimated, with them crowded, and with no bias in the best."""
        apart = self.given(self.effect, run)
        return apart, self.given(self.crowded, run), apart - self.bias.clamp_max(0)


def trimming_limits(effect: Tensor, pattern: ObservationPattern, trim: float) -> tuple[Tensor, Tensor]:
    """The quantiles `trim` and 1 − `trim` of each period's effects, interpolated linearly: [batch, 1, time] each."""
    ordered = _competing(effect, pattern, torch.inf).sort(-2).values
    highest = ((ordered < torch.inf).sum(-2, keepdim=True, dtype=effect.dtype) - 1).clamp_min(0)
    ordered = ordered.nan_to_num(posinf=0.0)

    def quantile(position: Tensor) -> Tensor:
        below, above = ordered.gather(-2, position.floor().long()), ordered.gather(-2, position.ceil().long())
        return torch.lerp(below, above, position.frac())

    return quantile(trim * highest), quantile((1 - trim) * highest)


def _lead(effect: Tensor, pattern: ObservationPattern, trim: float) -> Tensor:
    """Log efficiency before it is capped at zero: a leader's is how far it is ahead."""
    if not trim:
        return effect - _rivals(effect, pattern)[0]
    floor, ceiling = trimming_limits(effect, pattern, trim)
    return torch.maximum(effect, floor) - ceiling


def _rivals(effect: Tensor, pattern: ObservationPattern) -> tuple[Tensor, Tensor]:
    """The effect and the index of the best firm besides each."""
    values, indices = _competing(effect, pattern, -torch.inf).topk(min(2, effect.shape[-2]), dim=-2)
    leads = torch.arange(effect.shape[-2], device=effect.device)[:, None] == indices[..., :1, :]
    rival, index = (torch.where(leads, part[..., -1:, :], part[..., :1, :]) for part in (values, indices))
    return rival, index


def _tied(effect: Tensor, variance: Tensor, pattern: ObservationPattern, level: float) -> Tensor:
    """The effects, cut off where their errors would lift one above the estimated best with probability 1 − level."""
    competing, sigma = _competing(effect, pattern, -torch.inf), variance.sqrt().clamp_min(1e-100)
    best = competing.amax(-2, keepdim=True).nan_to_num(neginf=0.0)
    low, high = best - 8 * _competing(sigma, pattern, 0.0).amax(-2, keepdim=True), best
    for _ in range(30):
        middle = (low + high) / 2
        below_best = torch.special.ndtr((best - torch.minimum(competing, middle)) / sigma).prod(-2, keepdim=True)
        low, high = torch.where(below_best > level, middle, low), torch.where(below_best > level, high, middle)
    return torch.minimum(effect, high)


def _shrunk(effect: Tensor, variance: Tensor, pattern: ObservationPattern) -> Tensor:
    """The effects, drawn toward each period's mean until they have lost the variance that their errors gave them."""
    deviation = _about_mean(effect, pattern)
    total, noise = (_competing(part, pattern, 0.0).sum(-2, keepdim=True) for part in (deviation.square(), variance))
    return deviation * (1 - noise / total.clamp_min(1e-200)).clamp_min(0).sqrt()


def _about_mean(effect: Tensor, pattern: ObservationPattern) -> Tensor:
    firms = _competing(torch.ones_like(effect), pattern, 0.0).sum(-2, keepdim=True)
    return effect - _competing(effect, pattern, 0.0).sum(-2, keepdim=True) / firms.clamp_min(1)


def _competing(effect: Tensor, pattern: ObservationPattern, absent: float) -> Tensor:
    if effect.shape[-1] == 1:
        pattern = pattern._replace(mask=pattern.counts[..., None] > 0, complete=False)
    return pattern.observed(effect, absent)
