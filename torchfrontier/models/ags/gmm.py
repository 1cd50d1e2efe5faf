"""Two-step GMM, for a stochastic frontier (eq. 10 and 11), and its test of exogeneity."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchfrontier.core.inference.hypotheses import TestResult, chi_square
from torchfrontier.core.numerics.batching import blockwise, items_per_block
from torchfrontier.core.optimise.gmm import Conditions, GMMStep, Starts, overidentification
from torchfrontier.core.optimise.weighting import Weighting
from torchfrontier.core.status import Status
from torchfrontier.models.ags.equation import Equation
from torchfrontier.models.ags.firm_starts import firm_speed_starts
from torchfrontier.models.ags.innovations import Innovations
from torchfrontier.models.ags.instruments import Covariance, Instruments, Products, jacobian, moments
from torchfrontier.models.ags.method import AdjustmentOptimum, AdjustmentState, Linearised
from torchfrontier.models.ags.starts import speed_starts

_VANISHED = 1e-3
"""Speeds below this are zero for a search that has not ended."""


@dataclass(frozen=True)
class TwoStep:
    instruments: Instruments
    bandwidth: int
    max_iterations: int

    def solve(self, equation: Equation, free: Tensor, usable: Tensor, resolution: Tensor) -> AdjustmentOptimum:
        size = items_per_block("block", (self.instruments.lags + 1) * equation.levels[0].numel(), free.device)
        products, initial = blockwise(self.instruments.products, equation, size=size)
        second_passes: list[tuple[Covariance, Tensor]] = []

        @torch.no_grad()
        def starts(weighting: Weighting, earlier: Tensor | None) -> Starts:
            pooled = products.before(torch.ones_like(products.shared_before[..., 0, 0]))
            whitened = weighting.whiten(torch.cat([products.now, pooled], -1))
            equal = speed_starts(whitened.mT @ whitened, free, usable)
            if not equation.form.firm_speeds:
                return equal
            unequal = firm_speed_starts(products.criterion(weighting), equation.form, free, usable)
            return [*equal, *unequal] if earlier is None else [*equal, *unequal, (earlier, usable)]

        def reweigh(theta: Tensor) -> Weighting:
            second_passes.append(blockwise(self._second_pass, equation, theta, initial, resolution, size=size))
            return second_passes[0][0].weighting

        conditions = Conditions(moments, jacobian, self.max_iterations)
        first, second = conditions.two_step(products, initial, reweigh, starts, free)
        (covariance, exact), theta = second_passes[0], second.params
        constants = equation.constants(theta) - covariance.predicted(moments(theta, products))
        state = {
            "first": first.params.detach(),
            "criterion": second.criterion,
            "df": second.df,
            "instruments": second.weighting.rank + (equation.rows.counts > 0).sum(-1),
        }
        ran_off = _ran_off(first, equation, free) | _ran_off(second, equation, free)
        status = second.status.masked_fill(ran_off & (second.status < Status.SINGULAR), Status.NO_FINITE_OPTIMUM)
        no_likelihood = torch.full_like(resolution, torch.nan)
        return AdjustmentOptimum(theta, constants, exact, no_likelihood, 0, status, second.iterations, state)

    def linearise(self, equation: Equation, state: AdjustmentState, residuals: Tensor | None = None) -> Linearised:
        theta, (products, initial) = state.theta, self.instruments.products(equation)
        residuals = equation.residuals(state.first) if residuals is None else residuals
        covariance = self.instruments.covariance(equation, residuals, self.bandwidth, initial)
        slope = jacobian(theta, products)
        weights = covariance.weighting.solve(slope)

        def scores() -> Tensor:
            shared, firm_specific = self.instruments.series(equation)
            optimal = shared.movedim(1, -1) @ weights[:, None, : shared.shape[1]]
            if firm_specific is not None:
                optimal = optimal + firm_specific.movedim(1, -1) @ weights[:, shared.shape[1] :].unflatten(
                    1, (firm_specific.shape[2], -1)
                )
            return optimal * equation.residuals(theta).movedim(1, -1)

        def constants(theta: Tensor) -> Tensor:
            return equation.constants(theta) - covariance.predicted(moments(theta, products))

        return Linearised(slope.mT @ weights, scores, constants, *covariance.unpredicted())

    def summarise(self, equation: Equation) -> tuple[Products, Weighting]:
        return self.instruments.products(equation)

    def squares(self, theta: Tensor, data: tuple[Products, Weighting]) -> Tensor:
        products, initial = data
        return initial.whiten(moments(theta, products)[..., None]).square().sum((1, 2))

    def exogeneity(self, equation: Equation, state: AdjustmentState) -> TestResult:
        """That each firm's lagged output is a valid instrument (Newey 1985; footnote 13).

        The statistic is the rise in J when those N moments join the ones that do not use output, under one Λ. Lagged
        output is persistent, so the estimates' own Λ would be too large for it, and the test would seldom reject.
        """
        theta, innovations = state.theta, Innovations.of(equation.residuals(state.first), equation.rows)

        def minimum(instruments: Instruments) -> tuple[Tensor, Tensor]:
            products, initial = instruments.products(equation)
            weighting = instruments.whitened_weighting(equation, innovations, self.bandwidth, initial)
            slope = jacobian(theta, products) * state.free[:, None]
            return overidentification(moments(theta, products), slope, weighting)

        more, more_df = minimum(replace(self.instruments, own_output=True))
        less, less_df = minimum(replace(self.instruments, output_lag=None))
        return chi_square((more - less).clamp_min(0), more_df - less_df)

    def _second_pass(
        self, equation: Equation, theta: Tensor, initial: Weighting, resolution: Tensor
    ) -> tuple[Covariance, Tensor]:
        residuals = equation.residuals(theta)
        exact = residuals.detach().square().sum((1, 2, 3)) <= equation.rows.nobs * resolution.square()
        # Where the equation holds exactly, every weighting has the same minimum.
        residuals = residuals.masked_fill(exact[:, None, None, None], 1.0)
        return self.instruments.covariance(equation, residuals, self.bandwidth, initial), exact


def _ran_off(step: GMMStep, equation: Equation, free: Tensor) -> Tensor:
    """The equation has γ in ρᵢγ alone, so the criterion may keep falling as γ grows and all the speeds shrink."""
    vanished = (step.params.detach() * free)[:, equation.speeds].abs().amax(-1) < _VANISHED
    return (
        vanished & (step.status == Status.ITERATION_LIMIT) & (equation.form.firm_speeds and not equation.form.dummies)
    )
