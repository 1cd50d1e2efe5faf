"""GMM on the first differences of eq. 7, for many firms and few periods.

    E[Δeᵢₜ · (1, yᵢ,ₜ₋₃, …, Xᵢ,ₜ₋₁, …)] = 0

Differences remove the firm's constant, so none is estimated and the speed has no bias of order 1/T. Δeₜ holds the noise
of three periods, which is why output is valid only from the third lag. Inputs may respond to all that came before them.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfrontier.core.inference.hypotheses import TestResult
from torchfrontier.core.numerics.batching import choose
from torchfrontier.core.numerics.linalg import cross_products
from torchfrontier.core.optimise.gmm import Conditions, Starts, overidentification
from torchfrontier.core.optimise.weighting import Weighting
from torchfrontier.core.sample import COLLINEAR, combination
from torchfrontier.models.ags.arellano_bond import LagInstruments, serial_correlation
from torchfrontier.models.ags.equation import Equation
from torchfrontier.models.ags.instruments import Products, jacobian, moments
from torchfrontier.models.ags.method import AdjustmentOptimum, AdjustmentState
from torchfrontier.models.ags.starts import speed_starts


class DifferencedEquation(NamedTuple):
    now: Tensor  # [batch, K, firm, time]: the variables' changes
    before: Tensor  # and those of a period earlier
    instruments: LagInstruments
    initial: Weighting

    def combined(self, theta: Tensor, variables: Tensor) -> Tensor:
        return (combination(theta[:, :-1])[:, None] @ variables.flatten(2)).view_as(variables[:, 0])

    def residual(self, theta: Tensor) -> Tensor:
        """Δe, [batch, firm, time]."""
        return self.combined(theta, self.now) - (1 - theta[:, -1, None, None]) * self.combined(theta, self.before)

    def influence(self, state: AdjustmentState) -> Tensor:
        return self.instruments.influence(self.residual, (state.first, state.theta), state.free, self.initial)


@dataclass(frozen=True)
class DifferenceGMM:
    further_lags: int
    output_lag: int | None  # in eq. 7 itself. Its difference needs one more.
    collapse: bool
    max_iterations: int

    @property
    def deepest(self) -> int:
        """The lag at which all the instruments end."""
        return 1 + (self.output_lag or 0) + self.further_lags

    def solve(self, equation: Equation, free: Tensor, usable: Tensor, resolution: Tensor) -> AdjustmentOptimum:
        data = self.differenced(equation)
        now, before = data.instruments.products(data.now), data.instruments.products(data.before)

        @torch.no_grad()
        def starts(weighting: Weighting, _earlier: Tensor | None) -> Starts:
            whitened = weighting.whiten(torch.cat([now, before], -1))
            return speed_starts(whitened.mT @ whitened, free, usable)

        def is_exact(theta: Tensor) -> Tensor:
            return data.residual(theta).detach().square().sum((1, 2)) <= equation.rows.nobs * resolution.square()

        def reweigh(theta: Tensor) -> Weighting:
            """Where the equation holds exactly, every weighting has the same minimum."""
            efficient = data.instruments.efficient_weighting(data.residual(theta), data.initial)
            return choose(is_exact(theta), data.initial, efficient)

        conditions = Conditions(moments, jacobian, self.max_iterations)
        first, second = conditions.two_step(Products(now, before[:, None], None), data.initial, reweigh, starts, free)
        state = {
            "first": first.params.detach(),
            "criterion": second.criterion,
            "df": second.df,
            "instruments": data.initial.rank,
        }
        exact, no_likelihood = is_exact(first.params), torch.full_like(resolution, torch.nan)
        return AdjustmentOptimum(second.params, None, exact, no_likelihood, 0, second.status, second.iterations, state)

    def differenced(self, equation: Equation) -> DifferencedEquation:
        rows, pattern = equation.rows, equation.pattern

        def on_rows(series: Tensor) -> Tensor:
            """Time dummies are regressors and instruments alike, so they only take out the periods' means."""
            series = rows.observed(series)
            if not equation.form.dummies:
                return series
            firms = rows.mask.expand_as(series[:, 0]).sum(1)[:, None, None].clamp_min(1)
            return rows.observed(series - series.sum(2, keepdim=True) / firms)

        def lagged(series: Tensor, first: int) -> list[Tensor]:
            # A lag that is missing counts as zero, so the origin matters, and is put at the mean.
            series = pattern.observed(series - series.sum((2, 3), keepdim=True) / pattern.nobs[:, None, None, None])
            periods = series.shape[-1]
            lags = range(first, min(self.deepest, periods - 1) + 1)
            return [equation.lag(pad(series, (lag, 0))[..., :periods], 0) for lag in lags]

        inputs = equation.levels[:, : equation.k] if equation.covariates is None else equation.covariates
        output = [] if self.output_lag is None else lagged(equation.output, self.output_lag + 1)
        constant = torch.ones_like(equation.lag(equation.output, 0))
        columns = on_rows(torch.cat([constant, *lagged(inputs, 1), *output], 1))
        collapsed = columns.shape[1] if self.collapse else 1
        instruments = LagInstruments(columns[:, collapsed:], columns[:, :collapsed])

        now, before, earlier = (equation.lag(equation.levels, lag) for lag in range(3))
        changes = on_rows(now - before), on_rows((before - earlier) * equation.carried[:, None, None])
        return DifferencedEquation(*changes, instruments, instruments.first_weighting(COLLINEAR * rows.nobs[:, None]))

    def covariance(self, equation: Equation, state: AdjustmentState, *, clustered: bool) -> Tensor:
        """Of θ. Firms are always clusters, and `clustered` adds any larger ones and allows for their number."""
        influence = self.differenced(equation).influence(state)
        if not clustered:
            return cross_products(influence)
        clusters = equation.rows.independent[:, None, None]
        cov = cross_products(equation.rows.by_cluster(influence.mT).mT)
        return cov * torch.where(clusters > 1, clusters / (clusters - 1), torch.nan)

    def serial_correlation(self, order: int, equation: Equation, state: AdjustmentState) -> TestResult:
        data = self.differenced(equation)
        return serial_correlation(data.residual, state.theta, data.influence(state), order)

    def strength(self, equation: Equation, state: AdjustmentState) -> Tensor:
        """[batch]: the first-stage F statistic of Δaₜ₋₁ given the other terms (Sanderson and Windmeijer 2016)."""
        data, theta = self.differenced(equation), state.theta
        lagged = data.combined(theta, data.before)
        others = data.now[:, :-1] - (1 - theta[:, -1, None, None, None]) * data.before[:, :-1]
        products = data.instruments.products(torch.cat([others, lagged[:, None]], 1))
        weighting = data.instruments.efficient_weighting(lagged, data.initial)
        statistic, df = overidentification(products[..., -1], products[..., :-1], weighting)
        return statistic / df
