"""The outcome of fitting a batch of panels, as tensors."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from functools import cached_property
from statistics import NormalDist
from typing import TYPE_CHECKING, Any, TypeVar

import torch
from torch import Tensor

from torchfrontier.core.batching import blockwise, detach, put, take
from torchfrontier.core.coverage import Coverage
from torchfrontier.core.errors import DataError, SpecificationError
from torchfrontier.core.hypotheses import Outcomes, Tests, among_clusters
from torchfrontier.core.linalg import diagonal
from torchfrontier.core.maxima import Maxima
from torchfrontier.core.options import checked_level
from torchfrontier.core.panel import Panel
from torchfrontier.core.profile import SigmaLimits, SigmaRequest
from torchfrontier.core.records import FIRST_RELEASE, Estimates, Observations
from torchfrontier.core.sample import moments
from torchfrontier.core.status import Status

if TYPE_CHECKING:
    from torchfrontier.core.estimator import Estimator

Result = TypeVar("Result")
_Limits = tuple[tuple[Tensor, Tensor], tuple[Tensor, Tensor]]  # of effects, and of efficiency
_NEAR_ZERO = 2.0
"""A standard deviation within so many standard errors of zero has a variance within one."""


class Fit:
    """Estimates for each member of a batch, on the panel's device and in its dtype.

    `params`, `beta`, `loglik`, `effect` and `efficiency` carry gradients to the panel's `y` and `x`. Covariances and
    intervals do not. They are computed on first use, from the panel, which must not be changed in place until then.
    """

    def __init__(
        self, estimator: Estimator, panel: Panel, estimates: Estimates, effect: Tensor, efficiency: Tensor
    ) -> None:
        self.estimator = estimator
        self.panel = panel
        self._estimates = estimates
        self._solution = solution = estimates.solution
        self._layout = estimator._layout(panel.x.shape[-1])
        self._tested: dict[str, Outcomes] = {}
        self._critical: dict[float, Tensor] = {}
        self._profiles: dict[float, Tensor] = {}
        self._latest_limits: tuple[float, _Limits] | None = None

        self.status: Tensor = solution.status
        """[batch]: values of `Status`."""
        self.converged: Tensor = self.status <= Status.BOUNDARY
        """[batch]: whether the optimum was found, in the interior or on a boundary."""
        self._estimated = estimated = self.status < Status.SINGULAR
        self.params: Tensor = estimates.reported.to(panel.dtype)
        """[batch, p]: all parameters, in the order of `param_names`."""
        self.loglik: Tensor = torch.where(estimated, estimates.loglik, torch.nan).to(panel.dtype)
        """[batch]. It is +∞ where the model fits the data exactly."""
        self.nobs: Tensor = estimates.nobs.long()
        """[batch]: observed cells."""
        self.iterations: Tensor = solution.iterations
        """[batch]: steps that the optimiser tried, over all starts."""
        self.dimension: Tensor | None = solution.dimension
        """[batch]: the number of factors, in a model that chooses one."""
        self.effect: Tensor = effect
        """[batch, firm, time]: the firm's term in y = Xβ + effect + noise. NaN where unobserved."""
        self.efficiency: Tensor = efficiency
        """[batch, firm, time], in (0, 1]. NaN where unobserved."""

    def __len__(self) -> int:
        return len(self.panel)

    def __repr__(self) -> str:
        return f"Fit({self.estimator!r}, batch={len(self)}, converged={int(self.converged.sum())})"

    @property
    def param_names(self) -> list[str]:
        """'Intercept' if the model has one, the slopes 'x0', 'x1', …, then the model's own parameters."""
        return self._layout.names([f"x{index}" for index in range(self._layout.k)])

    @property
    def beta(self) -> Tensor:
        """[batch, k]: the slopes."""
        return self.params[:, self._layout.slopes]

    @property
    def _slopes_by_cell(self) -> Tensor:
        """The slopes that hold in each cell, broadcasting against x."""
        return self.beta[:, None, None]

    @property
    def _origin(self) -> Tensor:
        """[batch, k]: where x is measured from, in y = (x − origin)·slopes + effect + noise."""
        return torch.zeros_like(self.beta)

    @property
    def _time_effect(self) -> Tensor:
        """What a model's own terms in time add to y, where `effect` leaves them out. It broadcasts against y."""
        return self.params.new_zeros(len(self), 1, 1)

    @property
    def _slope_sets(self) -> tuple[Tensor, Tensor]:
        """For the errors of `_slopes_by_cell`, which mixes sets of slopes, such as one a class or one a period.

        Each cell's weights on the sets, broadcasting against [batch, firm, time, set], and the sets' covariance,
        [batch, set, k, set, k], with NaN between sets where that is not known.
        """
        slopes = self._layout.slopes
        return self.params.new_ones(len(self), 1, 1, 1), self.cov[:, None, slopes, None, slopes]

    @cached_property
    def _noise(self) -> Tensor:
        """What the frontier and the effects leave of y."""
        frontier = ((self.panel.x - self._origin[:, None, None]) * self._slopes_by_cell).sum(-1) + self._time_effect
        intercept = self.params[:, :1, None] if self._layout.intercept else 0.0
        return (self.panel.y - intercept - frontier - self.effect).detach()

    def _likelihood_of(self, member: int, terms: list[str]) -> Hashable:
        """What a member's likelihood is a density of. Two on the same rows can be compared if these are equal."""
        return float(self._solution.density_rows[member])

    @property
    def _diffuse_states(self) -> Tensor:
        """[batch]: the firms' starting values that a likelihood conditions on, and so does not count as parameters."""
        return torch.zeros_like(self._estimates.nobs)

    @property
    def aic(self) -> Tensor:
        return (2 * self._solution.n_params - 2 * self.loglik).to(self.panel.dtype)

    @property
    def bic(self) -> Tensor:
        return (self._estimates.nobs.log() * self._solution.n_params - 2 * self.loglik).to(self.panel.dtype)

    @cached_property
    def cov(self) -> Tensor:
        """[batch, p, p], by the estimator's `cov_type`.

        A parameter on a boundary is held fixed, and its row and column are NaN. So is all of an unconverged member.
        """
        known = self._solution.free & self.converged[:, None]
        cov = self._from_data(self.estimator._errors)
        return torch.where(known[:, :, None] & known[:, None, :], cov, torch.nan).to(self.panel.dtype)

    @property
    def std_errors(self) -> Tensor:
        """[batch, p]."""
        return diagonal(self.cov).sqrt()

    @property
    def tests(self) -> Mapping[str, Outcomes]:
        """The model's tests by name, each with a `statistic`, `df` and `pvalue`: [batch], NaN where there is none."""
        return Tests(self, self.estimator._tests(), self._tested)

    @cached_property
    def _maxima(self) -> Maxima:
        """Where each of the model's searches ends when none is cut short."""

        def block(observations: Observations, estimates: Estimates) -> Maxima:
            return Maxima.of(self.estimator._optima(observations) or [estimates])

        return self._from_data(block)

    def _clustered(self, wald: Outcomes) -> Outcomes:
        """A Wald test from `cov`, with the p-value that suits it."""
        if self.estimator.cov_type != "cluster" or self._first_release:
            return wald
        return among_clusters(wald, Coverage.of(self.panel.mask).firms)

    def conf_int(self, *, level: float = 0.95) -> tuple[Tensor, Tensor]:
        """Limits for the parameters, [batch, p] each.

        They are Wald's, except that those of a standard deviation come from the profile likelihood where there is one,
        and are never negative.
        """
        level, (lower, upper) = checked_level(level), self._usual_limits(level)
        if self._first_release:
            return lower, upper
        sigmas = self._layout.sigmas(lower.device)
        if level not in self._profiles:  # each group of a batch asks in turn
            at_zero = self._solution.at_zero
            values = self._sigma_limits(torch.stack([sigmas & ~at_zero, sigmas.expand_as(at_zero)], -1), level).values
            values[..., 0].masked_fill_(at_zero & ~values[..., 1].isnan(), 0.0)
            self._profiles[level] = values.to(lower.dtype)
        usual = torch.stack([torch.where(sigmas, lower.clamp_min(0), lower), upper], -1)
        lower, upper = torch.where(self._profiles[level].isnan(), usual, self._profiles[level]).unbind(-1)
        return lower, upper

    @property
    def _first_release(self) -> bool:
        return FIRST_RELEASE in self._solution.state

    def _sigma_limits(self, sides: Tensor, level: float) -> SigmaLimits:
        """sides: [batch, p, 2], which are wanted. A fit without a finite maximum has none."""
        sides = sides & (self.converged & self._solution.loglik.isfinite())[:, None, None]
        if not sides.any():
            return SigmaLimits.unknown(sides)
        variances = None if self.estimator.cov_type == "hessian" else diagonal(self.cov).double()
        request = SigmaRequest(sides, NormalDist().inv_cdf((1 + level) / 2), variances)
        return self._from_data(self.estimator._sigma_limits, request, copies=int(sides.sum((1, 2)).max()))

    def _usual_limits(self, level: float) -> tuple[Tensor, Tensor]:
        """Wald's, which serve for every parameter but a standard deviation."""
        from scipy.special import stdtrit  # which torch lacks

        level = checked_level(level)
        if level not in self._critical:  # each group of a batch asks in turn
            self._critical[level] = torch.from_numpy(stdtrit(self._dof.cpu().numpy(), (1 + level) / 2)).to(self.params)
        margin = self.std_errors * self._critical[level][:, None]
        return self.params.detach() - margin, self.params.detach() + margin

    @cached_property
    def _dof(self) -> Tensor:
        """[batch]: the degrees of freedom of t statistics, infinite where they are normal."""
        residual_dof = self._solution.residual_dof
        if residual_dof is None:
            return torch.full_like(self._estimates.nobs, torch.inf)
        return Coverage.of(self.panel.mask).firms - 1 if self.estimator.cov_type == "cluster" else residual_dof

    def efficiency_interval(self, *, level: float = 0.95) -> tuple[Tensor, Tensor]:
        """Lower and upper limits for `efficiency`, given the estimated parameters.

        A standard deviation that is estimated as zero is not known to be zero. The limits then also span those that
        hold at its upper confidence limit.
        """
        return self._limits(level)[1]

    def effect_interval(self, *, level: float = 0.95) -> tuple[Tensor, Tensor]:
        """Lower and upper limits for `effect`, made as those of `efficiency_interval` are."""
        return self._limits(level)[0]

    @property
    def _has_intervals(self) -> bool:
        return self.estimator._gives_intervals

    def _limits(self, level: float) -> _Limits:
        level, estimator = checked_level(level), self.estimator
        if not self._has_intervals:
            raise SpecificationError(
                f"{estimator.name} gives no intervals for effects or efficiency. Results.bootstrap can make them."
            )
        if self._latest_limits is not None and self._latest_limits[0] == level:
            return self._latest_limits[1]

        def given(observations: Observations, params: Tensor, state: dict[str, Tensor]) -> _Limits:
            y, _, _, coverage = observations
            residual, own = estimator._residual(observations, params, state)
            lower, upper = estimator._interval(residual, coverage, own, level)
            return estimator._presented(lower, y, coverage), estimator._presented(upper, y, coverage)

        def block(observations: Observations, estimates: Estimates, rivals: Tensor) -> _Limits:
            limits = given(observations, estimates.params, estimates.solution.state)
            for params in rivals.unbind(1):
                if len(members := params.isfinite().all(-1).nonzero().squeeze(1)):
                    others = given(*take((observations, params, estimates.solution.state), members))
                    limits = put(limits, members, _spanning(take(limits, members), others, cost=estimator.cost))
            return limits

        rivals = self._sigma_limits(self._doubted_sigmas, level).params[:, :, 1]
        (low_effect, lower), (high_effect, upper) = self._from_data(block, rivals)
        limits = (high_effect, low_effect) if estimator.cost else (low_effect, high_effect), (lower, upper)
        self._latest_limits = level, limits
        return limits

    @cached_property
    def _doubted_sigmas(self) -> Tensor:
        """[batch, p, 2]: the upper limits at which the intervals of scores are taken too."""
        doubted = self._solution.at_zero & (not self._first_release)
        if any(parameter.elusive for parameter in self._layout.own) and not self._first_release:
            elusive = self._layout.flags(lambda parameter: parameter.elusive, doubted.device)
            doubted = doubted | (elusive & (self.params.detach() < _NEAR_ZERO * self.std_errors))
        return torch.stack([torch.zeros_like(doubted), doubted], -1)

    def _from_data(self, function: Callable[..., Result], *others: Any, copies: int = 1) -> Result:
        """function(observations, estimates, *others), a block at a time and outside the caller's graph.

        copies: how many the function makes of each member's data.
        """

        def block(panel: tuple[Tensor, ...], estimates: Estimates, estimated: Tensor, *others: Any) -> Result:
            y, x, z, mask = panel
            coverage = Coverage.of(mask)
            _check_unchanged(moments(y, x, coverage)[0], estimates, estimated)
            return function(Observations(y, x, z, coverage), estimates, *others)

        with torch.inference_mode(False), torch.no_grad():
            panel, size = self.panel, max(1, self.estimator._members_in("block", self.panel.x) // copies)
            records = detach(((panel.y, panel.x, panel.z, panel.mask), self._estimates, self._estimated, *others))
            return blockwise(block, *records, size=size)


def _spanning(one: _Limits, other: _Limits, *, cost: bool) -> _Limits:
    """The smallest limits that hold both. Each has the effect and the score at its lower end, then at its upper."""
    worse, better = (torch.fmax, torch.fmin) if cost else (torch.fmin, torch.fmax)
    lower = worse(one[0][0], other[0][0]), torch.fmin(one[0][1], other[0][1])
    return lower, (better(one[1][0], other[1][0]), torch.fmax(one[1][1], other[1][1]))


def _check_unchanged(mean: Tensor, estimates: Estimates, estimated: Tensor) -> None:
    scaling = estimates.scaling
    if not (((mean - scaling.mean).abs() <= 1e3 * scaling.rounding).all(-1) | ~estimated).all():
        raise DataError(
            "The panel's tensors were changed in place after the fit, so errors and intervals cannot be computed "
            "from them. Ask for those before the change, or fit a panel of clones."
        )
