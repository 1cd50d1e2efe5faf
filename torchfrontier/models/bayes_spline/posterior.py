"""The posterior of the slopes and the two standard deviations, with the effects integrated out, and its Gibbs sampler.

In the eigenbasis of the penalty, whose eigenvalues are dⱼ, a firm's residuals are independent with the variances
σ² + ω²/dⱼ. Write u = log(ω/σ) and τ² = σ² + ω². Given u the model is a weighted regression, whose cross products are
tabulated once, so that a step of the sampler costs the same whatever the size of the panel.

Drawing the standard deviations given the effects, as the plainest sampler does, hardly moves when either standard
deviation is small, and on real data σ usually is. Here they are drawn given the slopes alone, and the effects last of
all.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchfrontier.core.numerics.batching import items_per_block
from torchfrontier.core.numerics.linalg import cholesky, diagonal, least_squares
from torchfrontier.core.numerics.roughness import Penalty, roughness
from torchfrontier.core.random import Random
from torchfrontier.core.sample import Sample, combination
from torchfrontier.models.bayes_spline.compiled import BandedPanels

_WIDEST = 25.0
"""|u| beyond which a flat prior on the standard deviations leaves no mass."""
_NEGLIGIBLE = 14.0
"""How far below its peak the log density is at the ends of the table."""
_ZOOMS, _COARSE, _FINE = 3, 32, 128


class Prior(NamedTuple):
    """Flat in the slopes and in each standard deviation that is not held at a value [batch, 1]."""

    sigma: Tensor | None
    omega: Tensor | None

    def scale(self, ratio: Tensor) -> Tensor | None:
        """τ, where u determines it."""
        noise, change = shares(ratio)
        if self.sigma is not None:
            return self.sigma / noise.sqrt()
        return None if self.omega is None else self.omega / change.sqrt()

    def log_density(self, ratio: Tensor, squares: Tensor, rows: Tensor) -> Tensor:
        """Of u, given the weighted sum of squares of so many rows, apart from the determinants and a constant."""
        scale = self.scale(ratio)
        if scale is None:  # dσ dω = τ √(σ²ω²/τ⁴) dτ du, and τ is integrated out
            return -torch.logaddexp(ratio, -ratio) - 0.5 * (rows - 2) * squares.log()
        return (ratio if self.sigma is not None else -ratio) - rows * scale.log() - 0.5 * squares / scale.square()


class PosteriorTable(NamedTuple):
    """The regression at equally spaced values of u that hold all of the posterior's mass."""

    ratio: Tensor  # [batch, node]: u
    gram: Tensor  # [batch, node, k + 1, k + 1]: weighted cross products when τ = 1
    log_determinant: Tensor  # [batch, node]
    least: Tensor  # [batch, node]: the smallest sum of squares that can be told from zero
    rows: Tensor  # [batch, 1]: all but those that each firm's unpenalised level and slope use up


def shares(ratio: Tensor) -> tuple[Tensor, Tensor]:
    """σ²/τ² and ω²/τ²."""
    return torch.sigmoid(-2 * ratio), torch.sigmoid(2 * ratio)


def tabulate(
    sample: Sample, penalty: Penalty, prior: Prior, resolution: Tensor, banded: bool = False
) -> PosteriorTable:
    """Coarse tables narrow the range of u down to where its marginal posterior lies."""
    at = (_banded_tabulator if banded else _tabulator)(sample, penalty, resolution)
    low = torch.full_like(resolution[:, None], -_WIDEST)
    if prior.sigma is not None and prior.omega is not None:
        return at((prior.omega / prior.sigma).log().expand(-1, 2))
    high, steps = -low, torch.linspace(0, 1, _COARSE + 1, dtype=low.dtype, device=low.device)
    with torch.no_grad():
        for _ in range(_ZOOMS):
            table = at(low + (high - low) * steps)
            volume = diagonal(cholesky(table.gram[..., :-1, :-1])[0]).log().sum(-1)
            squares = torch.maximum(least_squares(table.gram)[1], table.least)
            density = prior.log_density(table.ratio, squares, table.rows - (table.gram.shape[-1] - 1))
            density = density - volume - 0.5 * table.log_determinant
            held = (density > density.amax(-1, keepdim=True) - _NEGLIGIBLE).byte()
            first, last = held.argmax(-1, keepdim=True), _COARSE - held.flip(-1).argmax(-1, keepdim=True)
            low, high = (table.ratio.gather(1, end.clamp(0, _COARSE)) for end in (first - 1, last + 1))
    return at(low + (high - low) * torch.linspace(0, 1, _FINE + 1, dtype=low.dtype, device=low.device))


def gibbs(table: PosteriorTable, prior: Prior, *, chains: int, draws: int, warmup: int, seed: int) -> Tensor:
    """[batch, chain, draw, k + 2]: the slopes, σ and ω.

    Every member uses the same random numbers, so that its draws do not depend on its neighbours. Each step inverts a
    distribution function, so the draws are differentiable in the data.
    """
    (batch, nodes, size), steps = table.gram.shape[:3], warmup + draws
    random = Random(seed, "gibbs")
    normals, uniforms = random.normal(steps, chains, size - 1, 1).to(table.gram), random.uniform(steps, chains)
    chi_squares, uniforms = _chi_squares(table.rows[:, 0] - 2, random.uniform(steps, chains)), uniforms.to(table.gram)
    members, flat = torch.arange(batch, device=table.gram.device)[:, None], table.gram.flatten(2).mT
    wide_prior = Prior(*(None if sigma is None else sigma[..., None] for sigma in prior))

    def at(values: Tensor, cell: Tensor, share: Tensor) -> Tensor:
        share = share.view(*share.shape, *[1] * (values.ndim - 2))
        return torch.lerp(values[members, cell], values[members, cell + 1], share)

    # The chains start spread over the whole table, far wider than the posterior.
    place = (torch.arange(chains, device=members.device).double().expand(batch, -1) + 0.5) * (nodes - 1) / chains
    gram, scale = at(table.gram, place.long(), place.frac()), torch.ones_like(place)
    kept = []
    for step in range(steps):
        # β given σ and ω is normal about generalised least squares.
        factor, _ = cholesky(gram[..., :-1, :-1])
        mean = torch.linalg.solve_triangular(factor, gram[..., :-1, -1:], upper=False)
        beta = torch.linalg.solve_triangular(factor.mT, mean + scale[..., None, None] * normals[step], upper=True)[
            ..., 0
        ]

        # σ and ω given β: first u, from the table, and then τ² given u, which is inverse gamma.
        weights = combination(beta)
        squares = torch.maximum((weights[..., None] * weights[..., None, :]).flatten(2) @ flat, table.least[:, None])
        density = wide_prior.log_density(table.ratio[:, None], squares, table.rows[:, None])
        cell, share = _inverse_distribution(density - 0.5 * table.log_determinant[:, None], uniforms[step])
        ratio, gram = at(table.ratio, cell, share), at(table.gram, cell, share)
        if (known := prior.scale(ratio)) is None:
            ends = squares.gather(2, torch.stack([cell, cell + 1], -1))
            scale = (torch.lerp(ends[..., 0], ends[..., 1], share) / chi_squares[:, step]).sqrt()
        else:
            scale = known
        kept.append(torch.cat([beta, scale[..., None], ratio[..., None]], -1))
    beta, scale, ratio = torch.stack(kept[warmup:], 2).split([size - 1, 1, 1], -1)
    return torch.cat([beta, *(scale * share.sqrt() for share in shares(ratio))], -1)


def _banded_tabulator(sample: Sample, penalty: Penalty, resolution: Tensor) -> Callable[[Tensor], PosteriorTable]:
    panels = BandedPanels.of(sample.variables, sample.pattern.mask, penalty)
    rows = (sample.pattern.counts - (1 if penalty == "first_differences" else 2)).relu().sum(-1, keepdim=True)

    def at(ratio: Tensor) -> PosteriorTable:
        gram, log_determinant, weight = panels.tables(*shares(ratio))
        return PosteriorTable(ratio, gram, log_determinant, weight * resolution.square()[:, None], rows)

    return at


def _tabulator(sample: Sample, penalty: Penalty, resolution: Tensor) -> Callable[[Tensor], PosteriorTable]:
    spectrum = roughness(sample.pattern.mask, penalty)
    coefficients, values = spectrum.coefficients(sample.variables), spectrum.values.flatten(1)[:, None]
    # In a complete panel the firms share their eigenvalues, and so are summed first.
    copies = coefficients.shape[2] // spectrum.values.shape[1]
    coefficients = coefficients.unflatten(2, (copies, -1)).flatten(3).permute(0, 3, 1, 2)
    size = items_per_block("tile", len(values) * max(_FINE, coefficients.shape[2] ** 2), values.device)
    rows = copies * (values > 0).sum(-1).double()

    def at(ratio: Tensor) -> PosteriorTable:
        noise, change = shares(ratio[..., None])
        parts = []
        for value, part in zip(values.split(size, 2), coefficients.split(size, 1), strict=True):
            variance = torch.where(value > 0, noise * value + change, 1.0)
            weights = value / variance
            parts.append((weights @ (part @ part.mT).flatten(2), variance.log().sum(-1), weights.sum(-1)))
        gram, logs, weight = (sum(terms[1:], terms[0]) for terms in zip(*parts, strict=True))
        log_determinant = copies * (logs + spectrum.log_determinant.sum(1, keepdim=True))
        least = copies * weight * resolution.square()[:, None]
        return PosteriorTable(ratio, gram.unflatten(2, (coefficients.shape[2], -1)), log_determinant, least, rows)

    return at


def _inverse_distribution(log_density: Tensor, probability: Tensor) -> tuple[Tensor, Tensor]:
    """The cell between two nodes in which each chain's quantile lies, and how far along it."""
    density = (log_density - log_density.detach().amax(-1, keepdim=True)).exp()
    mass = density[..., :-1] + density[..., 1:]
    total = mass.cumsum(-1)
    target = probability[:, None] * total[..., -1:]
    cell = torch.searchsorted(total.detach(), target.detach()).clamp_max(mass.shape[-1] - 1)
    return cell[..., 0], (1 - (total.gather(2, cell) - target) / mass.gather(2, cell))[..., 0]


def _chi_squares(dof: Tensor, probabilities: Tensor) -> Tensor:
    """[batch, ...]: the quantiles of each member's χ²."""
    from scipy.special import gammaincinv  # which torch lacks

    distinct, index = dof.clamp_min(1).unique(return_inverse=True)
    quantiles = 2 * gammaincinv(distinct.cpu().numpy()[:, None, None] / 2, probabilities.numpy())
    return torch.from_numpy(quantiles).to(dof)[index]
