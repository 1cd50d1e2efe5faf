"""Noise that is AR(1) within a firm: the Prais–Winsten transform across gaps, and the estimate of ρ."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchfrontier.core.numerics.batching import detach
from torchfrontier.core.optimise import derivatives
from torchfrontier.core.optimise.lbfgs import Bounds
from torchfrontier.core.optimise.search import Search, Start
from torchfrontier.core.pattern import ObservationPattern
from torchfrontier.core.status import Status

STRONGEST = 0.99
_ITERATIONS = 100


class PraisWinsten(NamedTuple):
    """Turns the noise into white noise of the same variance. Series are [batch, variable, firm, time]."""

    previous: Tensor  # [batch, 1, firm, time]: the firm's last observed period before each
    correlation: Tensor  # with that period, and zero where there is none
    mask: Tensor

    @staticmethod
    def of(rho: Tensor, pattern: ObservationPattern) -> "PraisWinsten":
        """rho: [batch]."""
        mask = pattern.mask[:, None]
        time = torch.arange(mask.shape[-1], device=mask.device)
        previous = torch.nn.functional.pad(torch.where(mask, time, -1).cummax(-1).values[..., :-1], (1, 0), value=-1)
        correlation = rho[:, None, None, None] ** (time - previous) * (mask & (previous >= 0))
        return PraisWinsten(previous.clamp_min(0), correlation, mask)

    def apply(self, series: Tensor) -> Tensor:
        before = series.gather(-1, self.previous.expand_as(series))
        return (series - self.correlation * before) * (1 - self.correlation.square()).rsqrt()

    @property
    def precision(self) -> Tensor:
        """[batch, firm]: how many independent rows a firm's mean is worth."""
        return self.apply(self.mask.double()).square().sum(-1)[:, 0]

    @property
    def log_determinant(self) -> Tensor:
        """[batch, firm], of the noise's correlations."""
        return (-self.correlation.square()).log1p().sum(-1)[:, 0]

    def split(self, series: Tensor) -> tuple[Tensor, Tensor]:
        """Each firm's mean by GLS, [batch, variable, firm], and the transformed deviations from it."""
        constant, series = self.apply(self.mask.double()), self.apply(series)
        means = (constant * series).sum(-1) / self.precision.clamp_min(1e-100)[:, None]
        return means, series - means[..., None] * constant


def contrast_loglik(rho: Tensor, data: tuple[Tensor, ObservationPattern]) -> Tensor:
    """[batch, firm]: the likelihood of the residuals' differences within firms, which no effect enters, given ρ."""
    residual, pattern = data
    transform, rows = PraisWinsten.of(rho[:, 0], pattern), (pattern.counts - 1).clamp_min(0)
    squares = transform.split(residual[:, None])[1].square().sum((1, 3))
    variance = (squares.sum(-1, keepdim=True) / rows.sum(-1, keepdim=True)).clamp_min(1e-100)
    log_determinant = transform.log_determinant + transform.precision.clamp_min(1e-100).log() * (pattern.counts > 0)
    return -0.5 * (rows * variance.log() + log_determinant + squares / variance)


def total_loglik(rho: Tensor, data: tuple[Tensor, ObservationPattern]) -> Tensor:
    return contrast_loglik(rho, data).sum(-1)


def estimate_rho(residual: Tensor, pattern: ObservationPattern, wanted: Tensor) -> tuple[Tensor, Tensor]:
    """ρ and its status, [batch] each. A member that does not want one gets zero."""
    zero, data = residual.new_zeros(len(residual), 1), (residual, pattern)
    bounds = Bounds(zero - STRONGEST, zero + STRONGEST)
    with torch.no_grad():
        search = Search(total_loglik, lambda _, given: 1e-10 * given[1].nobs, detach(data), _ITERATIONS)
        found = search.polish(search.run(Start(zero, bounds, wanted)), bounds)
    rho, free = found.point, bounds.interior(found.point) & wanted[:, None]
    if torch.is_grad_enabled() and residual.requires_grad:
        rho = derivatives.implicit(total_loglik, rho, data, free)
    status = torch.where(free[:, 0], Status.CONVERGED, Status.BOUNDARY)
    return rho[:, 0], status.masked_fill(wanted & ~found.converged, Status.ITERATION_LIMIT)
