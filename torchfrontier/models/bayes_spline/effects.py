"""The effects given each draw of the parameters: γᵢ ~ N(Z(yᵢ − Xᵢβ), σ²Z), where Z = (I + Kσ²/ω²)⁻¹."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchfrontier.core.numerics.batching import items_per_block
from torchfrontier.core.numerics.roughness import Penalty, Roughness, roughness
from torchfrontier.core.pattern import ObservationPattern
from torchfrontier.core.random import Random
from torchfrontier.core.records import Residuals
from torchfrontier.core.sample import combination
from torchfrontier.models.bayes_spline.compiled import BandedPanels


class Chains(NamedTuple):
    draws: Tensor  # [batch, chain, draw, p], in the data's units
    cov: Tensor  # their covariance in standard units


_MOST_VECTORS = 2**25
"""Numbers in a member's eigenvectors, up to which draws take Z's symmetric root, and so are the same on any backend."""


class Effects(NamedTuple):
    penalty: Roughness | BandedPanels
    coefficients: Tensor  # of the regressors and the residual, [batch, k + 1, firm, j]; if banded, the series
    weights: Tensor  # that make a draw's own residual from them, [batch, draw, k + 1]
    sigma: Tensor  # [batch, draw, 1, 1]
    omega: Tensor
    pattern: ObservationPattern

    @staticmethod
    def of(at: Residuals[Chains], penalty: Penalty, *, drawing: bool = True) -> "Effects":
        """at: the mean of the draws."""
        assert at.regressors is not None
        draws, mask = at.state.draws.flatten(1, 2), at.pattern.mask
        series = torch.cat([at.regressors, at.values[:, None]], 1)
        weights = combination(draws[..., :-2] - draws[..., :-2].mean(1, keepdim=True))
        rest = weights, draws[..., -2, None, None], draws[..., -1, None, None], at.pattern
        if at.compiled and not at.pattern.complete and (not drawing or mask[0].numel() * mask.shape[2] > _MOST_VECTORS):
            return Effects(BandedPanels.of(series, mask, penalty), series, *rest)
        spectrum = roughness(mask, penalty)
        return Effects(spectrum, spectrum.coefficients(series), *rest)

    @property
    def size(self) -> int:
        return self.weights.shape[1]

    def mean(self) -> Tensor:
        """[batch, firm, time]. Averaging each draw's conditional mean, and not a draw about it, is more precise."""
        if isinstance(self.penalty, BandedPanels):
            return self.penalty.mean(self._in_rows(slice(None)))
        values = self.penalty.values
        parts = (self.weights[:, run].mT @ self._kept(run, values).flatten(2) for run in self._runs(values.numel()))
        kept = (sum(parts, next(parts)) / self.size).unflatten(2, values.shape[1:])
        return self.penalty.series((kept * self.coefficients).sum(1, keepdim=True))[:, 0]

    def draws(self, seed: int) -> Iterator[Tensor]:
        """[batch, draw, firm, time], a few draws at a time."""
        observed = self.pattern.mask.expand_as(self.coefficients[:, 0])
        # A member's nth observed cell takes the nth random number, whatever the padding and the other members.
        place = (observed.flatten(1).cumsum(1) - 1).clamp_min(0)
        for run in self._runs(observed.numel()):
            streams = (Random(seed, "effects", draw) for draw in range(run.start, run.stop))
            normals = torch.stack([stream.normal(place.shape[1]) for stream in streams]).to(self.sigma)
            yield self.drawn(run, normals[:, place].transpose(0, 1).unflatten(2, observed.shape[1:]))

    def drawn(self, run: slice, normals: Tensor) -> Tensor:
        """For a run of draws, from standard normals [batch, draw, firm, time]."""
        if isinstance(self.penalty, BandedPanels):
            return self.penalty.drawn(self._in_rows(run), normals)
        kept = self._kept(run, self.penalty.values)
        residual = (self.weights[:, run] @ self.coefficients.flatten(2)).view(normals.shape)
        return self.penalty.series(
            kept * residual + self.sigma[:, run] * kept.sqrt() * self.penalty.coefficients(normals)
        )

    def _in_rows(self, run: slice) -> Tensor:
        sigma, omega = self.sigma[:, run, 0], self.omega[:, run, 0]
        return torch.cat([self.weights[:, run], sigma, (sigma / omega).square()], -1)

    def _kept(self, run: slice, values: Tensor) -> Tensor:
        """The eigenvalues of Z."""
        return 1 / (1 + (self.sigma[:, run] / self.omega[:, run]).square() * values[:, None])

    def _runs(self, numbers: int) -> list[slice]:
        length = items_per_block("recursion", numbers, self.sigma.device)
        return [slice(start, min(start + length, self.size)) for start in range(0, self.size, length)]
