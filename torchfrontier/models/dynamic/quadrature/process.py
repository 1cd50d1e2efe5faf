"""The state-space model, row by row."""

import math
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from torchfrontier.models.dynamic.quadrature.rows import FilterRows, Steps

Link = Literal["logit", "log"]


class Process(NamedTuple):
    """Eq. 3.1 to 3.3. Every tensor is [batch, row]. In a firm's first row, eq. 3.3 is eq. 3.2 with ρ = 0."""

    residual: Tensor  # zero where not seen
    seen: Tensor  # 1 or 0
    sigma_v: Tensor
    drift: Tensor
    rho: Tensor
    variance: Tensor  # of the state's innovation
    steps: Steps
    link: Link

    @property
    def moving(self) -> tuple[Tensor, ...]:
        """What depends on the parameters."""
        return self.residual, self.sigma_v, self.drift, self.rho, self.variance

    @staticmethod
    def of(
        rows: FilterRows,
        link: Link,
        residual: Tensor,
        *,
        sigma_v: Tensor,
        delta: Tensor,
        rho: Tensor,
        sigma_w: Tensor,
        mu_1: Tensor,
        sigma_1: Tensor,
    ) -> "Process":
        """residual: [batch, row]. The parameters broadcast against it, and the standard deviations must be positive."""
        first, seen = rows.steps.first, rows.seen.to(residual.dtype)
        return Process(
            torch.where(rows.seen, residual, 0.0),
            seen,
            sigma_v.expand_as(seen),
            torch.where(first, mu_1, delta),
            torch.where(first, 0.0, rho),
            torch.where(first, sigma_1, sigma_w).square(),
            rows.steps,
            link,
        )


def stationary_start(delta: Tensor, rho: Tensor, sigma_w: Tensor) -> tuple[Tensor, Tensor]:
    """μ₁ and σ₁ by eq. 3.4 and 3.5."""
    return delta / (1 - rho), sigma_w / ((1 - rho) * (1 + rho)).sqrt()


def held_through_gaps(values: Tensor, mask: Tensor) -> Tensor:
    """[..., time] values in which a period without an observation repeats the last that had one.

    The state runs on through gaps, and needs its environmental variables there.
    """
    latest = (torch.arange(mask.shape[-1], device=mask.device) * mask).cummax(-1).values
    return values.gather(-1, latest.expand_as(values))


def inefficiency(state: Tensor, link: Link) -> Tensor:
    """u = −log TE. The state is log((1 − TE) / TE) under the logit link, and log u under the log link (eq. 2.13)."""
    if link == "logit":
        return torch.nn.functional.softplus(state, threshold=40.0)
    return state.clamp_max(20.0).exp()  # no density is left that far out, and a square must not overflow


def change(step: Tensor, gradient: Tensor, link: Link) -> Tensor:
    """u(s + step) − u(s), given u′(s), to the last digit however short the step."""
    longest = -math.log(2 * torch.finfo(step.dtype).eps)  # further out, u is nil or the density is
    grown = gradient * step.clamp(-longest, longest).expm1()
    return grown.log1p() if link == "logit" else grown


def state_at(u: Tensor, link: Link) -> Tensor:
    """The inverse of `inefficiency`."""
    return u + (-torch.expm1(-u)).log() if link == "logit" else u.log()


def slope(state: Tensor, link: Link) -> Tensor:
    """u′. Under both links, u″ = u′² exp(−s)."""
    return state.sigmoid() if link == "logit" else inefficiency(state, link)
