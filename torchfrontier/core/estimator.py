"""The steps that every estimator shares, and the few that each supplies."""

import math
from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from torchfrontier.core.batching import blockwise, map_tensors, members_in, per_member
from torchfrontier.core.coverage import Coverage
from torchfrontier.core.errors import DataError
from torchfrontier.core.fit import Fit
from torchfrontier.core.inference import CovType
from torchfrontier.core.options import checked, option_types
from torchfrontier.core.panel import Panel
from torchfrontier.core.parameters import Layout, Parameter
from torchfrontier.core.random import Random
from torchfrontier.core.records import Estimates, Interval, Prediction, Solution
from torchfrontier.core.sample import Sample, Scaling, standardised_scan
from torchfrontier.core.scanning import Scan
from torchfrontier.core.status import Status

_LOG2_E = math.log2(math.e)  # exp2 is twice as fast as exp
_LOWEST_EXPONENT = {torch.float32: -126.0, torch.float64: -1022.0}  # a score never underflows to zero


class Requirement(NamedTuple):
    """Something that a model needs of the pattern of observations."""

    met: Tensor  # [batch], boolean
    otherwise: str  # the cause and the remedy


@dataclass(frozen=True, kw_only=True)
class Estimator(ABC):
    """A model with its options. `fit(panel)` estimates it on every member of a batch.

    cost: whether the frontier is a lower bound on cost, not an upper bound on output.
    cov_type: standard errors from the observed "hessian", from the outer product of scores ("opg"), from the
        sandwich of the two ("robust"), or from the sandwich with scores summed by firm ("cluster").
    """

    cost: bool = False
    cov_type: CovType = "hessian"

    name: ClassVar[str]
    """The model's name in `torchfrontier.fit` and `torchfrontier.estimator`."""
    _title: ClassVar[str]
    _intercept: ClassVar[bool] = False
    _gives_intervals: ClassVar[bool] = False
    _simulates: ClassVar[bool] = False
    _reflects_draws: ClassVar[bool] = False
    """Whether `_draw_log_efficiency` adds a second estimation error to the estimate, so that an interval
    must span the draws' mirror image too."""

    def __post_init__(self) -> None:
        for option, annotation in option_types(type(self)).items():
            object.__setattr__(self, option, checked(option, getattr(self, option), annotation))

    # What a model supplies. It sees a production frontier in float64, and its members may be anything: the failures
    # that all models share are found here, and whatever a model computes for them is discarded.

    def _parameters(self) -> tuple[Parameter, ...]:
        """The model's own parameters."""
        return ()

    def _absorbed(self) -> str:
        """Completes 'it …' for a regressor that the model's effects leave nothing of."""
        return "does not change over time within any firm"

    @abstractmethod
    def _requirements(self, coverage: Coverage, k: int) -> list[Requirement]:
        """How much data the model needs."""

    @abstractmethod
    def _scan(self, sample: Sample) -> Scan:
        """All that estimation needs from some firms' data. `gram` is of what the effects leave of the variables."""

    def _quadratic(self, coverage: Coverage) -> bool:
        """Whether `_scan` gives only cross products that constants do not change, which can save a pass."""
        return False

    @abstractmethod
    def _solve(self, data: Scan, coverage: Coverage, resolution: Tensor, usable: Tensor) -> Solution:
        """The estimates in standard units, attached to the data's graph. Only `usable` members need solving.

        resolution: [batch], the smallest spread that can be told from zero.
        """

    @abstractmethod
    def _predict(self, residual: Tensor, coverage: Coverage, own: dict[str, Tensor]) -> Prediction:
        """Effects and efficiency from y − Xβ (less the intercept, if any) and the model's own parameters."""

    def _interval(self, residual: Tensor, coverage: Coverage, own: dict[str, Tensor], level: float) -> Interval:
        """Limits for what `_predict` gives, in a model that sets `_gives_intervals`."""
        raise NotImplementedError

    def _simulate(self, residual: Tensor, coverage: Coverage, own: dict[str, Tensor], random: Random) -> Tensor:
        """New residuals from the fitted model, in a model that sets `_simulates`. `own` always has "sigma_v" here."""
        raise NotImplementedError

    def _draw_log_efficiency(
        self, residual: Tensor, coverage: Coverage, own: dict[str, Tensor], random: Random
    ) -> Tensor:
        """A draw given the data and the parameters. This default leaves a bootstrap only the parameters' error."""
        return self._predict(residual, coverage, own).log_efficiency

    @abstractmethod
    def _covariance(self, sample: Sample, solution: Solution) -> Tensor:
        """The covariance of the estimates in standard units, [batch, p, p]."""

    def _explain_divergence(self, own: dict[str, float]) -> str:
        """The cause and the remedy when there is no finite optimum, given the values at which the search stopped."""
        return "Try a simpler model."

    def _caution(self, params: Mapping[Hashable, float], errors: Mapping[Hashable, float]) -> str:
        """What a reader of the summary should know about these converged estimates, if anything."""
        return ""

    # What all models share.

    def fit(self, panel: Panel) -> Fit:
        """Estimate the model on each member. A member that cannot be fitted gets a status and disturbs no other."""
        if not isinstance(panel, Panel):
            raise DataError(f"fit takes a Panel, not {type(panel).__name__}. For a DataFrame, use torchfrontier.fit.")
        with searching():
            estimates, effect, efficiency = blockwise(
                self._fit_chunk, panel.y, panel.x, panel.mask, size=members_in("chunk", panel.x)
            )
        return Fit(self, panel, estimates, effect, efficiency)

    def _layout(self, k: int) -> Layout:
        return Layout(self._intercept, k, self._parameters())

    def _fit_chunk(self, y: Tensor, x: Tensor, mask: Tensor) -> tuple[Estimates, Tensor, Tensor]:
        y, x = y.view_as(y), x.view_as(x)  # aliases, whose gradient hooks leave the caller's tensors alone
        coverage = Coverage.of(mask)
        estimates = self._estimate(y, x, coverage)
        status = estimates.solution.status
        for variable in (y, x):
            if variable.requires_grad and (status > Status.BOUNDARY).any():
                variable.register_hook(partial(_only_for, status <= Status.BOUNDARY))
        scores = blockwise(self._predict_block, y, x, coverage, estimates.params, size=members_in("block", x))
        refused = (status >= Status.SINGULAR)[:, None, None]
        if refused.any():
            scores = map_tensors(lambda part: part.masked_fill(refused, torch.nan), scores)
        return estimates, *scores

    def _estimate(self, y: Tensor, x: Tensor, coverage: Coverage) -> Estimates:
        data, scaling = self._scan_all(y, x, coverage)
        screening = self._screen(data.gram.detach(), scaling, coverage)
        usable = screening == Status.CONVERGED
        solution = self._solve(data, coverage, scaling.resolution, usable)
        solution = solution._replace(status=torch.where(usable, solution.status, screening))
        params = self._layout(x.shape[-1]).in_data_units(solution.params, scaling, cost=self.cost)
        return Estimates(solution, scaling, torch.where(usable[:, None], params, torch.nan), coverage.nobs)

    def _scan_all(self, y: Tensor, x: Tensor, coverage: Coverage) -> tuple[Scan, Scaling]:
        return standardised_scan(self._scan, y, x, coverage, cost=self.cost, quadratic=self._quadratic(coverage))

    def _screen(self, gram: Tensor, scaling: Scaling, coverage: Coverage) -> Tensor:
        """The status that the data alone decide, or CONVERGED where nothing is wrong with them."""
        valid = scaling.finite & scaling.varies
        for requirement in self._requirements(coverage, gram.shape[-1] - 1):
            valid = valid & requirement.met
        full_rank = scaling.identifies(gram, coverage.nobs)
        return torch.where(valid, torch.where(full_rank, Status.CONVERGED, Status.SINGULAR), Status.INVALID_DATA)

    def _residual(self, y: Tensor, x: Tensor, coverage: Coverage, params: Tensor) -> tuple[Tensor, dict[str, Tensor]]:
        """The residual of the production frontier, zero where unobserved, and the model's own parameters."""
        layout = self._layout(x.shape[-1])
        if not coverage.complete and params.requires_grad:  # what lies under the mask must not reach a gradient
            x = torch.where(coverage.pattern[..., None], x, 0.0)
        slopes, regressors = params[:, None, layout.slopes], x.flatten(1, 2).double().mT
        residual = torch.baddbmm(y.flatten(1)[:, None].double(), slopes, regressors, alpha=-1).view(y.shape)
        if layout.intercept:
            residual = residual - params[:, 0, None, None]
        return coverage.observed(-residual if self.cost else residual), layout.own_values(params)

    def _predict_block(self, y: Tensor, x: Tensor, coverage: Coverage, params: Tensor) -> tuple[Tensor, Tensor]:
        residual, own = self._residual(y, x, coverage, params)
        return self._presented(self._predict(residual, coverage, own), y, coverage)

    def _presented(self, prediction: Prediction, y: Tensor, coverage: Coverage) -> tuple[Tensor, Tensor]:
        """Effects in the sign of the data and efficiency in (0, 1], like y, with NaN where there is no score."""
        effect = -prediction.effect if self.cost else prediction.effect
        efficiency = (prediction.log_efficiency * _LOG2_E).clamp(_LOWEST_EXPONENT[y.dtype], 0.0).exp2_()
        effect, efficiency = (
            coverage.observed(part.to(y.dtype), torch.nan).expand_as(y) for part in (effect, efficiency)
        )
        return effect.contiguous(), efficiency.contiguous()


@contextmanager
def searching() -> Iterator[None]:
    """Lets a search differentiate its objective even where the caller is in inference mode."""
    recording = torch.is_grad_enabled()
    with torch.inference_mode(False), torch.set_grad_enabled(recording):
        yield


def _only_for(converged: Tensor, gradient: Tensor) -> Tensor:
    """A member that failed passes on no gradient, and so no NaN."""
    return torch.where(per_member(converged, gradient), gradient, 0.0)
