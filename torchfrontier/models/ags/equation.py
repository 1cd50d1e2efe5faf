"""The dynamic equation that both estimators fit (eq. 7):

    eᵢₜ = aᵢₜ − (1 − ρᵢ)aᵢ,ₜ₋₁,    aᵢₜ = yᵢₜ − Xᵢₜβ − γt − φᵢ

Given the rest, φᵢ only sets a constant cᵢ in a firm's residuals. So every variable is taken about its firm's mean, and
a search is over θ = (β, the time coefficients, ρ or ρ₁ … ρ_N) alone.

With one speed, the time terms and their lags merge: the trend's coefficient in θ is ργ, which stays finite as ρ passes
through zero. Time dummies always merge in this way. Their lag needs a level for the period before the first row, which
the equation leaves open, so the variables are first taken about their period effects in a two-way regression. With
one speed that changes no estimate.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchfrontier.core.numerics.linalg import cross_products, matvec
from torchfrontier.core.numerics.within import period_effects
from torchfrontier.core.optimise.weighting import Weighting, products_by_firm
from torchfrontier.core.pattern import ObservationPattern
from torchfrontier.core.sample import COLLINEAR, combination


class LagStructure(NamedTuple):
    """What the options decide of the equation."""

    lags: int  # the periods that must be observed before a row
    dummies: bool = False
    firm_speeds: bool = False
    differenced: bool = False

    @property
    def fewest_rows(self) -> int:
        """That a firm needs to take part. With a speed of its own, it has two parameters and three instruments."""
        return 4 if self.firm_speeds else 1

    def rows(self, pattern: ObservationPattern) -> ObservationPattern:
        """The rows that have a residual, on a time axis that starts `lags` periods late."""
        mask, periods = pattern.mask, pattern.mask.shape[-1] - self.lags
        mask = mask.unfold(-1, self.lags + 1, 1).all(-1) if periods > 0 else mask[..., :0]
        mask = mask & (mask.sum(-1, keepdim=True) >= self.fewest_rows)
        counts = mask.sum(-1, dtype=torch.float64).expand_as(pattern.counts)
        complete = pattern.complete and periods >= self.fewest_rows
        return pattern._replace(mask=mask, counts=counts, complete=complete)


class Equation(NamedTuple):
    """Standardised data. Series are [batch, ..., firm, time], and zero where unobserved."""

    form: LagStructure
    k: int
    levels: Tensor  # [batch, K, firm, time]: X, the time terms, and the response less its pooled fit
    output: Tensor  # [batch, 1, firm, time]: y itself
    covariates: Tensor | None  # the user's instruments
    rows: ObservationPattern
    pattern: ObservationPattern  # of all the observed cells

    @staticmethod
    def of(
        form: LagStructure, variables: Tensor, output: Tensor, covariates: Tensor | None, pattern: ObservationPattern
    ) -> "Equation":
        rows, k = form.rows(pattern), variables.shape[1] - 1
        time = pattern.time[:, None]
        if form.dummies:
            variables = pattern.observed(variables - period_effects(variables, pattern)[:, :, None])
            # Centred, so that the level of every period is in the firms' constants.
            shares = rows.mask.sum(1, dtype=torch.float64)
            shares = shares / shares.sum(-1, keepdim=True).clamp_min(1)
            dummies = torch.eye(time.shape[-1], dtype=time.dtype, device=time.device)[form.lags :]
            time = ((dummies - shares[..., None]) * (shares[..., None] > 0))[:, :, None]
            if form.differenced:  # whose periods' means are taken out instead
                time = time[:, :0]
        time = time.expand(-1, -1, variables.shape[2], -1)
        levels = torch.cat([variables[:, :k], time, variables[:, k:]], 1)
        return Equation(form, k, levels, output, covariates, rows, pattern)

    def split(self, firms: int) -> list["Equation"]:
        """So many firms at a time."""
        parts = [
            self.levels.split(firms, 2),
            self.output.split(firms, 2),
            self.rows.split(firms),
            self.pattern.split(firms),
        ]
        covariates = [None] * len(parts[0]) if self.covariates is None else self.covariates.split(firms, 2)
        return [
            self._replace(levels=levels, output=output, rows=rows, pattern=pattern, covariates=given)
            for levels, output, rows, pattern, given in zip(*parts, covariates, strict=True)
        ]

    @property
    def speeds(self) -> slice:
        """Their place in θ."""
        return slice(self.levels.shape[1] - 1, None)

    def lag(self, series: Tensor, periods: int) -> Tensor:
        """The series so many periods before each row."""
        return series[..., self.form.lags - periods :][..., : self.rows.mask.shape[-1]]

    def means(self, series: Tensor) -> Tensor:
        """Each firm's mean over its rows, [batch, variable, firm]."""
        return self.rows.observed(series).sum(-1) / self.rows.counts.clamp_min(1)[:, None]

    def centred(self, *series: Tensor) -> Tensor:
        """Series on the rows, side by side and about their firms' means."""
        joined = torch.cat(series, 1)
        return self.rows.observed(joined.sub_(self.means(joined)[..., None]))

    @property
    def carried(self) -> Tensor:
        """[K]: 1 for the variables whose lag enters the residual, and 0 for time terms that have merged with theirs."""
        carried = self.levels.new_ones(self.levels.shape[1])
        if self.form.dummies or not self.form.firm_speeds:
            carried[self.k : -1].zero_()
        return carried

    def free(self) -> Tensor:
        """[batch, p]: not the dummies that are redundant, nor the speeds of firms without rows."""
        present, time = self.rows.counts > 0, self.lag(self.levels[:, self.k : -1], 0)
        one = torch.ones_like(present[:, :1])
        kept = one.expand(-1, time.shape[1])
        if self.form.dummies and not self.form.differenced:
            kept = self.weighting(self.centred(time)).shared.kept
        return torch.cat([one.expand(-1, self.k), kept, present if self.form.firm_speeds else one], 1)

    def weighting(self, shared: Tensor, firm_specific: Tensor | None = None) -> Weighting:
        """That of least squares on centred columns, common to all firms or crossed with firm dummies."""
        return Weighting.of(shared, firm_specific, negligible=COLLINEAR * self.rows.nobs[:, None])

    def _combined(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """aᵢₜ and aᵢ,ₜ₋₁ but for constants, [batch, 1, firm, time] each."""
        weights = combination(theta[:, : self.speeds.start])
        both = torch.stack([weights, weights * self.carried], 1) @ self.levels.flatten(2)
        now, before = both.unflatten(-1, self.levels.shape[2:]).split(1, 1)
        return self.lag(now, 0), self.lag(before, 1)

    def _differenced(self, theta: Tensor) -> Tensor:
        now, before = self._combined(theta)
        return torch.addcmul(now, theta[:, None, self.speeds, None] - 1, before)

    def residuals(self, theta: Tensor) -> Tensor:
        """eᵢₜ with each cᵢ at its least-squares value, [batch, 1, firm, time]."""
        return self.centred(self._differenced(theta))

    def constants(self, theta: Tensor) -> Tensor:
        """Those values, [batch, firm]."""
        return self.means(self._differenced(theta))[:, 0]

    def derivatives(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """Of the residuals, by the coefficients [batch, K − 1, firm, time] and by the firm's speed."""
        inertia = (1 - theta[:, None, self.speeds, None]) * self.carried[:-1, None, None]
        regressors = self.levels[:, :-1]
        by_coefficients = inertia * self.lag(regressors, 1) - self.lag(regressors, 0)
        return self.centred(by_coefficients), self.centred(self._combined(theta)[1])

    def trend(self, theta: Tensor) -> Tensor:
        """γ, [batch, 1]. It is zero with time dummies."""
        coefficient = theta[:, self.k, None]
        if self.form.dummies:
            return torch.zeros_like(coefficient)
        return coefficient if self.form.firm_speeds else coefficient / theta[:, self.speeds]

    def long_run(self, theta: Tensor, constants: Tensor) -> Tensor:
        """φᵢ, [batch, firm], from cᵢ = ρᵢφᵢ, or from cᵢ = ρφᵢ + (1 − ρ)γ where the trend has merged with its lag."""
        rho = theta[:, self.speeds]
        return (constants if self.form.firm_speeds else constants - (1 - rho) * self.trend(theta)) / rho

    def level(self, theta: Tensor, pattern: ObservationPattern) -> Tensor:
        """φᵢ from eq. 6, as the mean of y − Xβ − γt over all of a firm's periods. It needs no lag."""
        totals = pattern.observed(self.levels).sum(-1).mT
        level = totals[..., -1] - matvec(totals[..., : self.k], theta[:, : self.k])
        return (level - self.trend(theta) * totals[..., self.k]) / pattern.counts.clamp_min(1)

    def gram(self) -> Tensor:
        """Cross products of the centred variables and their lags, [batch, 2K, 2K]."""
        return cross_products(self._with_lags())

    def gram_by_firm(self) -> Tensor:
        """The same for each firm, [batch, firm, 2K, 2K]."""
        columns = self._with_lags()
        return products_by_firm(columns, columns)

    def _with_lags(self) -> Tensor:
        return self.centred(self.lag(self.levels, 0), self.lag(self.levels, 1) * self.carried[:, None, None])
