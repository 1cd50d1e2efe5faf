"""The outcome of fitting a batch of panels, as tensors."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from functools import cached_property, partial
from statistics import NormalDist
from typing import Any, NamedTuple, Self, TypeVar

import torch
from torch import Tensor

from torchfrontier.core import driver
from torchfrontier.core.errors import DataError, SpecificationError
from torchfrontier.core.inference.hypotheses import Hypothesis, TestResult, Tests, among_clusters, wald
from torchfrontier.core.inference.profile import SigmaLimits, SigmaRequest
from torchfrontier.core.numerics.batching import detach, map_tensors
from torchfrontier.core.numerics.linalg import diagonal
from torchfrontier.core.numerics.recovery import within_memory
from torchfrontier.core.optimise.maxima import Maxima
from torchfrontier.core.optimise.warm import distinct
from torchfrontier.core.options import checked_level
from torchfrontier.core.panel import Panel, mapped, observations_of, pattern_of, tensors_of
from torchfrontier.core.protocol import HasSigmaLimits, HasTests, Model, has_intervals
from torchfrontier.core.records import Estimates, Residuals
from torchfrontier.core.sample import Observations, moments
from torchfrontier.core.score_limits import ScoreLimits, score_limits
from torchfrontier.core.status import Status

Result = TypeVar("Result")
_DOUBT = 0.95
"""The level of the upper limits that scores' intervals allow for. It is fixed, so that those are nested."""
_NEAR_ZERO = 2.0
"""A standard deviation within so many standard errors of zero has a variance within one."""


class Frontier(NamedTuple):
    """y = intercept + (x − origin)·slopes + time_effect + effect + noise."""

    slopes: Tensor  # broadcasting against x
    origin: Tensor  # [batch, k]
    time_effect: Tensor  # broadcasting against y


class Fit:
    """Estimates for each member of a batch, on the panel's device and in its dtype.

    `params`, `beta`, `loglik`, `effect` and `efficiency` carry gradients to the panel's `y` and `x`. Covariances and
    intervals do not. They are computed on first use, from the panel, which must not be changed in place until then.

    Examples
    --------
    >>> import torchfrontier as tfr
    >>> drawn = tfr.design("dks4")(tfr.Random(0), 3, 40, 8)
    >>> panel = tfr.Panel(drawn.y, drawn.x)
    >>> fit = tfr.estimator("pitt_lee").fit(panel)
    >>> fit.param_names
    ['Intercept', 'x0', 'x1', 'sigma_v', 'sigma_u']
    >>> len(fit[fit.converged].detach())
    3
    """

    def __init__(
        self, estimator: Model, panel: Panel, estimates: Estimates, effect: Tensor, efficiency: Tensor
    ) -> None:
        self.estimator = estimator
        self.panel = panel
        self.estimates = estimates
        """The record behind the tensors below, for those who write a model."""
        self.solution = solution = estimates.solution
        """Its part in standard units, with the model's state."""
        self.layout = estimator.parameters(panel.x.shape[-1])
        """Where each parameter lies."""
        self._tested: dict[str, TestResult] = {}
        self._critical: dict[float, Tensor] = {}
        self._profiles: dict[float, Tensor] = {}
        self._latest_limits: tuple[float, ScoreLimits] | None = None

        self.status: Tensor = solution.status
        """[batch]: values of `Status`."""
        self.converged: Tensor = self.status <= Status.BOUNDARY
        """[batch]: whether the optimum was found, in the interior or on a boundary."""
        self.estimated = estimated = self.status < Status.SINGULAR
        """[batch]: whether there are values at all, converged or not."""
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

    def __getitem__(self, members: int | slice | list[int] | Tensor) -> Self:
        """The fit of the chosen members, always with a batch axis."""
        chosen = torch.arange(len(self), device=self.panel.device)[members].reshape(-1)
        return self._mapped(self.panel[members], lambda tensor: tensor.index_select(0, chosen))

    def detach(self) -> Self:
        """The same fit without gradients, which frees the graph.

        Returns
        -------
        Fit
        """
        return self._mapped(mapped(self.panel, Tensor.detach), Tensor.detach)

    def _mapped(self, panel: Panel, function: Callable[[Tensor], Tensor]) -> Self:
        fit = type(self)(self.estimator, panel, *map_tensors(function, (self.estimates, self.effect, self.efficiency)))
        if "cov" in vars(self):
            fit.cov = function(self.cov)
        return fit

    def __repr__(self) -> str:
        return f"Fit({self.estimator!r}, batch={len(self)}, converged={int(self.converged.sum())})"

    @property
    def param_names(self) -> list[str]:
        """'Intercept' if the model has one, the slopes 'x0', 'x1', …, then the model's own parameters."""
        return self.layout.names([f"x{index}" for index in range(self.layout.k)])

    @property
    def beta(self) -> Tensor:
        """[batch, k]: the slopes."""
        return self.params[:, self.layout.slopes]

    @property
    def frontier(self) -> Frontier:
        """Its parts in each cell, which differ from `beta` where a model's slopes vary or it has terms in time."""
        return Frontier(self.beta[:, None, None], torch.zeros_like(self.beta), self.params.new_zeros(len(self), 1, 1))

    @property
    def slope_sets(self) -> tuple[Tensor, Tensor]:
        """For the errors of the `frontier`'s slopes, which mix sets of slopes, such as one a class or one a period.

        Each cell's weights on the sets, broadcasting against [batch, firm, time, set], and the sets' covariance,
        [batch, set, k, set, k], with NaN between sets where that is not known.
        """
        slopes = self.layout.slopes
        return self.params.new_ones(len(self), 1, 1, 1), self.cov[:, None, slopes, None, slopes]

    @cached_property
    def noise(self) -> Tensor:
        """What the frontier and the effects leave of y."""
        slopes, origin, time_effect = self.frontier
        frontier = ((self.panel.x - origin[:, None, None]) * slopes).sum(-1) + time_effect
        intercept = self.params[:, :1, None] if self.layout.intercept else 0.0
        return (self.panel.y - intercept - frontier - self.effect).detach()

    def likelihood_of(self, member: int, terms: list[str]) -> Hashable:
        """What a member's likelihood is a density of. Two on the same rows can be compared if these are equal.

        Parameters
        ----------
        member : int
            Its place in the batch.
        terms : list
            The names of its regressors.

        Returns
        -------
        label
        """
        return float(self.solution.nobs_effective[member])

    @property
    def diffuse_states(self) -> Tensor:
        """[batch]: the firms' starting values that a likelihood conditions on, and so does not count as parameters."""
        return torch.zeros_like(self.estimates.nobs)

    @property
    def aic(self) -> Tensor:
        return (2 * self.solution.n_params - 2 * self.loglik).to(self.panel.dtype)

    @property
    def bic(self) -> Tensor:
        return (self.estimates.nobs.log() * self.solution.n_params - 2 * self.loglik).to(self.panel.dtype)

    @cached_property
    def cov(self) -> Tensor:
        """[batch, p, p], by the estimator's `cov_type`.

        A parameter on a boundary is held fixed, and its row and column are NaN. So is all of an unconverged member.
        """
        known = self.solution.free & self.converged[:, None]
        cov = self.from_data(partial(driver.covariance, self.estimator))
        return torch.where(known[:, :, None] & known[:, None, :], cov, torch.nan).to(self.panel.dtype)

    @property
    def std_errors(self) -> Tensor:
        """[batch, p]."""
        return diagonal(self.cov).sqrt()

    @property
    def tests(self) -> Mapping[str, TestResult]:
        """The model's tests by name, each with a `statistic`, `df` and `pvalue`: [batch], NaN where there is none.

        With weights there is only Wald's test of the slopes. The others assume that every firm was drawn alike.
        """
        hypotheses = hypotheses_of(self.estimator)
        return Tests(self, hypotheses if self.panel.weights is None else {"slopes": hypotheses["slopes"]}, self._tested)

    @cached_property
    def maxima(self) -> Maxima:
        """Where each of the model's searches ends when none is cut short."""

        def block(observations: Observations, estimates: Estimates) -> Maxima:
            found = driver.optima(self.estimator, observations) or [estimates]
            return Maxima.of(found, distinct(found))

        return self.from_data(block)

    def conf_int(self, *, level: float = 0.95) -> tuple[Tensor, Tensor]:
        """Limits for the parameters, [batch, p] each.

        They are Wald's, except that those of a standard deviation come from the profile likelihood where there is one,
        and are never negative.

        Parameters
        ----------
        level : float
            The coverage of the intervals.

        Returns
        -------
        tuple
        """
        level, (lower, upper) = checked_level(level), self.wald_limits(level)
        if self.solution.first_release:
            return lower, upper
        sigmas = self.layout.sigmas(lower.device)
        if level not in self._profiles:  # each group of a batch asks in turn
            at_zero = self.solution.at_zero
            values = self._sigma_limits(torch.stack([sigmas & ~at_zero, sigmas.expand_as(at_zero)], -1), level).values
            values[..., 0].masked_fill_(at_zero & ~values[..., 1].isnan(), 0.0)
            self._profiles[level] = values.to(lower.dtype)
        usual = torch.stack([torch.where(sigmas, lower.clamp_min(0), lower), upper], -1)
        lower, upper = torch.where(self._profiles[level].isnan(), usual, self._profiles[level]).unbind(-1)
        return lower, upper

    def _sigma_limits(self, sides: Tensor, level: float) -> SigmaLimits:
        """sides: [batch, p, 2], which are wanted. A fit without a finite maximum has none."""
        sides = sides & (self.converged & self.solution.loglik.isfinite())[:, None, None]
        model = self.estimator
        if not (isinstance(model, HasSigmaLimits) and sides.any()):
            return SigmaLimits.unknown(sides)
        variances = None if self.estimator.cov_type == "hessian" else diagonal(self.cov).double()
        request = SigmaRequest(sides, NormalDist().inv_cdf((1 + level) / 2), variances)
        return self.from_data(model.sigma_limits, request, copies=int(sides.sum((1, 2)).max()))

    def wald_limits(self, level: float) -> tuple[Tensor, Tensor]:
        """Wald's, which serve for every parameter but a standard deviation.

        Parameters
        ----------
        level : float
            The coverage of the intervals.

        Returns
        -------
        tuple
        """
        from scipy.special import stdtrit  # which torch lacks

        level = checked_level(level)
        if level not in self._critical:  # each group of a batch asks in turn
            self._critical[level] = torch.from_numpy(stdtrit(self.dof.cpu().numpy(), (1 + level) / 2)).to(self.params)
        margin = self.std_errors * self._critical[level][:, None]
        return self.params.detach() - margin, self.params.detach() + margin

    @cached_property
    def dof(self) -> Tensor:
        """[batch]: the degrees of freedom of t statistics, infinite where they are normal."""
        residual_dof = self.solution.residual_dof
        if residual_dof is None:
            return torch.full_like(self.estimates.nobs, torch.inf)
        return pattern_of(self.panel).independent - 1 if self.estimator.cov_type == "cluster" else residual_dof

    def efficiency_interval(self, *, level: float = 0.95) -> tuple[Tensor, Tensor]:
        """Lower and upper limits for `efficiency`, given the estimated parameters.

        A standard deviation that is estimated as zero is not known to be zero. The limits then also span those that
        hold at its upper confidence limit.

        Parameters
        ----------
        level : float
            The coverage of the intervals.

        Returns
        -------
        tuple
        """
        return self._limits(level)[1]

    def effect_interval(self, *, level: float = 0.95) -> tuple[Tensor, Tensor]:
        """Lower and upper limits for `effect`, made as those of `efficiency_interval` are.

        Parameters
        ----------
        level : float
            The coverage of the intervals.

        Returns
        -------
        tuple
        """
        return self._limits(level)[0]

    def _limits(self, level: float) -> ScoreLimits:
        level, estimator, cost = checked_level(level), self.estimator, self.estimator.cost
        if not has_intervals(estimator):
            raise SpecificationError(
                f"{estimator.name} gives no intervals for effects or efficiency. Results.bootstrap can make them."
            )
        if self._latest_limits is not None and self._latest_limits[0] == level:
            return self._latest_limits[1]

        (low_effect, lower), (high_effect, upper) = self.from_data(
            partial(score_limits, estimator, level), self._rivals
        )
        limits = (high_effect, low_effect) if cost else (low_effect, high_effect), (lower, upper)
        self._latest_limits = level, limits
        return limits

    @cached_property
    def _rivals(self) -> Tensor:
        return self._sigma_limits(self._doubted_sigmas, _DOUBT).params[:, :, 1]

    @property
    def _doubted_sigmas(self) -> Tensor:
        """[batch, p, 2]: the upper limits at which the intervals of scores are taken too."""
        doubted = self.solution.at_zero & (not self.solution.first_release)
        if any(parameter.elusive for parameter in self.layout.ancillary) and not self.solution.first_release:
            elusive = self.layout.flags(lambda parameter: parameter.elusive, doubted.device)
            doubted = doubted | (elusive & (self.params.detach() < _NEAR_ZERO * self.std_errors))
        return torch.stack([torch.zeros_like(doubted), doubted], -1)

    def from_residuals(self, function: Callable[[Residuals[Any]], Result]) -> Result:
        """`from_data`, for a function of the model at its estimates.

        Parameters
        ----------
        function : callable
            Of a `Residuals`.

        Returns
        -------
        Result
        """
        return self.from_data(lambda *records: function(driver.residuals_at(self.estimator, *records)))

    def from_data(self, function: Callable[..., Result], *others: Any, copies: int = 1) -> Result:
        """function(observations, estimates, *others), a block at a time and outside the caller's graph.

        Parameters
        ----------
        function : callable
            Of an `Observations` and an `Estimates`, and of the others.
        others : object
            Records on the batch axis.
        copies : int
            How many the function makes of each member's data.

        Returns
        -------
        Result
        """

        def block(panel: dict[str, Any], estimates: Estimates, estimated: Tensor, *others: Any) -> Result:
            y, x, _, pattern = observations = observations_of(panel)
            _check_unchanged(moments(y, x, pattern)[0], estimates, estimated)
            return function(observations, estimates, *others)

        with torch.inference_mode(False), torch.no_grad():
            panel, size = self.panel, max(1, self.estimator.block_size("predict", self.panel.x) // copies)
            records = detach((tensors_of(panel), self.estimates, self.estimated, *others))
            return within_memory(block, *records, size=size)


def rival_parameters(fit: Fit) -> Tensor:
    """[batch, any, p]: the others at which the intervals of scores are taken, or NaN."""
    return fit._rivals


def hypotheses_of(model: Model) -> dict[str, Hypothesis]:
    slopes = Hypothesis("Wald test", "all slopes are zero", _test_slopes)
    return {"slopes": slopes} | (model.tests() if isinstance(model, HasTests) else {})


def joint_test(fit: Fit, places: slice) -> TestResult:
    """Wald's test that these parameters are all zero, with the p-value that suits the covariance."""
    test = wald(fit.params[:, places], fit.cov[:, places, places])
    if fit.estimator.cov_type != "cluster" or fit.solution.first_release:
        return test
    return among_clusters(test, pattern_of(fit.panel).independent)


def _test_slopes(fit: Fit) -> TestResult:
    test = joint_test(fit, fit.layout.slopes)
    if fit.estimator.cov_type == "hessian":
        return test
    enough_firms = pattern_of(fit.panel).independent > fit.layout.k
    return test._replace(pvalue=torch.where(enough_firms, test.pvalue, torch.nan))


def _check_unchanged(mean: Tensor, estimates: Estimates, estimated: Tensor) -> None:
    scaling = estimates.scaling
    if not (((mean - scaling.mean).abs() <= 1e3 * scaling.rounding).all(-1) | ~estimated).all():
        raise DataError(
            "The panel's tensors were changed in place after the fit, so errors and intervals cannot be computed "
            "from them. Ask for those before the change, or fit a panel of clones."
        )
