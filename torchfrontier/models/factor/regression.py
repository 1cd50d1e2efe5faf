"""Least squares given the factors: yᵢ = Xᵢβ + β₀ + Γθᵢ + εᵢ, over the periods in which firm i is observed.

In a complete panel β₀ is the period means. With gaps those also move with which firms are present, by amounts that
no factor describes, so β₀ is estimated together with the loadings θ.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchfrontier.core.numerics.batching import choose
from torchfrontier.core.numerics.linalg import cholesky, cross_products, diagonal, identity_like, symmetric_pinv
from torchfrontier.core.pattern import ObservationPattern
from torchfrontier.models.linear.least_squares import orthonormal, project

_SEEN = 0.01
"""In the mean of the loadings, a firm counts half if its periods hold this share of a factor's sum of squares."""


class Span(NamedTuple):
    """What firms' effects can be."""

    factors: Tensor  # [batch, time, r]: orthonormal columns, then zeros
    basis: Tensor  # [batch, firm, r, time]: the same, orthonormal over each firm's periods
    pattern: ObservationPattern
    every_firm: bool = False  # whether those that are fitted exactly count in the mean loadings, as in release 0.1.0
    copies: Tensor | None = None  # [batch, firm], in a condensed panel. `split` and `remainder_products` heed them.

    @staticmethod
    def of(
        factors: Tensor, pattern: ObservationPattern, *, every_firm: bool = False, copies: Tensor | None = None
    ) -> "Span":
        shared = factors.mT[:, None]
        basis = shared if pattern.complete else orthonormal(shared.unbind(2), pattern.mask)
        return Span(factors, basis, pattern, every_firm, copies)

    def outside(self, series: Tensor) -> Tensor:
        """What the factors leave of [batch, variable, firm, time]."""
        return series - project(series, self.basis)

    def remainder(self, centred: Tensor) -> Tensor:
        """What the factors and β₀ leave of variables from which period means have been subtracted."""
        outside = self.outside(centred)
        return outside if self.pattern.complete else self.net_of(outside, torch.ones_like(self.basis[..., :1, 0]))

    def remainder_products(self, centred: Tensor) -> Tensor:
        """The cross products of the `remainder`."""
        outside = self.outside(centred)
        if self.pattern.complete:
            return cross_products(outside)
        outside, roots = outside * self._roots[:, None], self._roots
        return (
            cross_products(outside)
            - self._functions(outside, roots)[:, :, 0] @ (roots.mT[:, None] @ outside)[:, :, 0].mT
        )

    @property
    def _roots(self) -> Tensor:
        return torch.ones_like(self.basis[..., :1, 0]) if self.copies is None else self.copies.sqrt()[..., None]

    def net_of(self, outside: Tensor, weights: Tensor) -> Tensor:
        """What is left once functions of time, which enter with these weights [batch, firm, q], are estimated too."""
        if self.pattern.complete:
            return outside - weights[:, None] @ ((pseudo_inverse(weights.mT @ weights) @ weights.mT)[:, None] @ outside)
        return outside - self.outside(self.pattern.observed(weights[:, None] @ self._functions(outside, weights)))

    def split(self, residual: Tensor) -> tuple[Tensor, Tensor]:
        """β₀ [batch, 1, time] and the effects Γθ [batch, firm, time], with loadings that average zero."""
        if self.pattern.complete:
            common = residual.mean(1, keepdim=True)
        else:
            common = self._functions(self.outside((residual * self._roots)[:, None]), self._roots)[:, 0]
            common = common + self._mean_loadings(self.pattern.observed(residual - common)) @ self.factors.mT
        return common, project(self.pattern.observed(residual - common)[:, None], self.basis)[:, 0]

    def loadings(self, effect: Tensor) -> Tensor:
        """θ, [batch, firm, r]. A firm with fewer periods than factors loads on the first ones alone."""
        loadings: Tensor = torch.linalg.solve_triangular(self.triangle, self.basis @ effect[..., None], upper=True)
        return loadings[..., 0]

    @property
    def triangle(self) -> Tensor:
        """The factors in each firm's basis, [batch, firm, r, r], with ones on the diagonal for those that it lacks."""
        return invertible(self.basis @ self.factors[:, None])

    def information(self, weights: Tensor, absorbed: Tensor) -> Tensor:
        """On functions of time with these weights, [batch, q × time, q × time], once the loadings are estimated too.

        absorbed: how each firm's coefficients on its basis respond to the functions, [batch, firm, r, q, time].
        """
        observed = torch.einsum("bnp,bnq,bnt->bpqt", weights, weights, self.pattern.mask.double())
        absorbed = absorbed.flatten(3).flatten(1, 2)
        return torch.diag_embed(observed).transpose(2, 3).flatten(3).flatten(1, 2) - absorbed.mT @ absorbed

    def absorbed(self, weights: Tensor) -> Tensor:
        """That response in a linear regression."""
        return weights[:, :, None, :, None] * self.basis[:, :, :, None]

    def _functions(self, outside: Tensor, weights: Tensor) -> Tensor:
        """The least-squares functions of time, [batch, variable, q, time]. They are orthogonal to the factors."""
        gram = self.information(weights, self.absorbed(weights))
        sums = weights.mT[:, None] @ outside
        if weights.shape[-1] > 1:
            return (sums.flatten(2) @ pseudo_inverse(gram)).view(sums.shape)
        return _solved(gram, sums[:, :, 0], self.factors)[:, :, None]

    def _mean_loadings(self, residual: Tensor) -> Tensor:
        """[batch, 1, r]. A short stay leaves some of a firm's loadings to the noise, and those get little weight.

        A firm with no period to spare gets none, since any values at all would fit it.
        """
        triangle = self.basis @ self.factors[:, None]
        seen = triangle.mT @ triangle
        inverse: Tensor = torch.linalg.inv_ex(seen + _SEEN * identity_like(seen)).inverse
        if not self.every_firm:
            spare = self.pattern.counts > (self.factors != 0).any(1).sum(-1, keepdim=True)
            inverse = inverse * spare[..., None, None]
        inverse = inverse * self._roots.square()[..., None]
        total = (inverse @ (residual @ self.factors)[..., None]).sum(1)
        return (pseudo_inverse((inverse @ seen).sum(1)) @ total).mT


def invertible(triangle: Tensor) -> Tensor:
    return triangle + torch.diag_embed(diagonal(triangle) == 0)


def pseudo_inverse(gram: Tensor) -> Tensor:
    """Of a sum over firms whose terms are of order one."""
    inverse: Tensor = symmetric_pinv(gram.nan_to_num(0.0, 0.0, 0.0), atol=1e-11, rtol=1e-12)
    return inverse


def _solved(gram: Tensor, sums: Tensor, factors: Tensor) -> Tensor:
    """sums times the pseudo-inverse. As a rule the factors and the empty periods span all that the gram lacks."""
    size = diagonal(gram).detach()
    full = gram + size.amax(-1)[:, None, None] * (factors @ factors.mT) + torch.diag_embed(size == 0)
    factor, definite = cholesky(full)
    solved = torch.cholesky_solve(sums.mT, factor).mT
    regular = definite & (diagonal(factor).square() > 1e-6 * (1 + size)).all(-1)
    return solved if regular.all() else choose(regular, solved, sums @ pseudo_inverse(gram))


def present_periods(pattern: ObservationPattern) -> Tensor:
    """[batch, time]: the periods in which some firm is observed."""
    return pattern.mask.view(torch.uint8).amax(1).bool()  # far faster than `any`


def firms_by_period(pattern: ObservationPattern, copies: Tensor | None = None) -> Tensor:
    """[batch, time]."""
    if copies is not None:
        return (copies[:, None] @ pattern.mask.double())[:, 0]
    counts = pattern.mask.sum(1, dtype=torch.float64)
    return counts * pattern.counts.shape[1] if pattern.complete else counts


def period_means(series: Tensor, pattern: ObservationPattern) -> Tensor:
    """Over the firms observed: [batch, variable, firm, time] -> [batch, variable, 1, time]."""
    return series.sum(2, keepdim=True) / firms_by_period(pattern).clamp_min(1)[:, None, None]


def polynomials(pattern: ObservationPattern, degree: int) -> Tensor:
    """1, t, …, t^degree as factors."""
    present, time = present_periods(pattern)[:, None], pattern.time
    return orthonormal((time**power for power in range(degree + 1)), present)[:, 0].mT


def coefficient_count(pattern: ObservationPattern, dimension: Tensor) -> Tensor:
    """How many numbers β₀, Γ and θ amount to for each dimension L in [batch, l]. If complete, nL + (L + 1)(T − L)."""
    counts = pattern.counts[:, :1] if pattern.complete else pattern.counts
    loadings = torch.minimum(counts[:, None], dimension[..., None]).sum(-1) * (
        pattern.counts.shape[1] / counts.shape[1]
    )
    functions = torch.minimum(firms_by_period(pattern)[:, None], dimension[..., None] + 1).sum(-1)
    return loadings + functions - dimension * (dimension + 1)
