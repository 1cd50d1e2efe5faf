"""What a sampled fit offers besides that of every model."""

from functools import cached_property

import torch
from torch import Tensor

from torchfrontier.core.fit import Fit
from torchfrontier.core.options import checked_level
from torchfrontier.core.pattern import ObservationPattern
from torchfrontier.core.records import Residuals
from torchfrontier.models.bayes_spline import diagnostics
from torchfrontier.models.bayes_spline.effects import Chains, Effects
from torchfrontier.models.bayes_spline.options import BayesSplineOptions, penalty_of


class SampledFit(Fit):
    """`params` and `effect` are posterior means, and `std_errors` posterior standard deviations."""

    estimator: BayesSplineOptions

    @property
    def draws(self) -> Tensor:
        """[batch, chain, draw, p]: the parameters, in the order of `param_names`, after the warm-up."""
        draws = self.solution.state.draws.masked_fill(self.solution.at_zero[:, None, None], 0.0)
        return torch.where(self.estimated[:, None, None, None], draws, torch.nan).to(self.panel.dtype)

    @cached_property
    def r_hat(self) -> Tensor:
        """[batch, p]: below 1.01 when the chains agree. NaN for a parameter that is held fixed."""
        return self._where_sampled(diagnostics.r_hat(self._by_parameter))

    @cached_property
    def ess(self) -> Tensor:
        """[batch, p]: the effective sample size of all chains together."""
        return self._where_sampled(diagnostics.effective_size(self._by_parameter))

    @cached_property
    def probability_best(self) -> Tensor:
        """[batch, firm, time]: that the firm has the best effect of those observed in the period."""

        def share_best(at: Residuals[Chains]) -> Tensor:
            effects, wins = Effects.of(at, penalty_of(self.estimator)), torch.zeros_like(at.values)
            for drawn in effects.draws(self.estimator.seed):
                best = at.pattern.observed(drawn, -torch.inf).argmax(2)
                wins.scatter_add_(1, best, torch.ones_like(best, dtype=wins.dtype))
            return wins / effects.size

        shares = self.from_residuals(share_best)
        return torch.where(self.panel.mask & self.estimated[:, None, None], shares, torch.nan).to(self.panel.dtype)

    def conf_int(self, *, level: float = 0.95) -> tuple[Tensor, Tensor]:
        """The central quantiles of the posterior, [batch, p] each; or Wald limits under another `cov_type`.

        Parameters
        ----------
        level : float
            The coverage of the intervals.

        Returns
        -------
        tuple
        """
        return super().conf_int(level=level)

    def wald_limits(self, level: float) -> tuple[Tensor, Tensor]:
        if self.estimator.cov_type != "hessian":
            return super().wald_limits(level)
        ordered = self._by_parameter.flatten(2).sort().values
        position = (1 - checked_level(level)) / 2 * (ordered.shape[-1] - 1)
        below = int(position)
        lower, upper = (
            torch.lerp(tail[..., below], tail[..., below + 1], position % 1) for tail in (ordered, ordered.flip(-1))
        )
        return self._where_sampled(lower), self._where_sampled(upper)

    @property
    def diffuse_states(self) -> Tensor:
        return ObservationPattern.of(self.panel.mask).counts.clamp_max(self.estimator.differences).sum(-1)

    @property
    def _by_parameter(self) -> Tensor:
        chains: Chains = self.solution.state
        return chains.draws.detach().movedim(-1, 1)

    def _where_sampled(self, values: Tensor) -> Tensor:
        return torch.where(self.solution.free & self.estimated[:, None], values, torch.nan).to(self.panel.dtype)
