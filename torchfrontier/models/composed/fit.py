"""What the fit of a composed-error model offers beside the efficiency of Battese and Coelli."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, Literal, Protocol, TypeVar, get_args, runtime_checkable

import torch
from torch import Tensor

from torchfrontier.core.driver import residuals_at
from torchfrontier.core.errors import SpecificationError
from torchfrontier.core.fit import Fit
from torchfrontier.core.numerics.batching import map_tensors, per_member
from torchfrontier.core.numerics.linalg import diagonal, eigh
from torchfrontier.core.options import checked
from torchfrontier.core.protocol import Model, named_columns
from torchfrontier.core.records import Estimates, Residuals
from torchfrontier.core.sample import Observations
from torchfrontier.models.composed.base import OneSidedEstimator

Score = Literal["battese_coelli", "jondrow", "mode"]
Moment = Literal["mean", "variance", "efficiency"]
Cells = TypeVar("Cells")
_STEP = 1e-3
"""In standard errors."""


@runtime_checkable
class HasDeterminants(Protocol):
    def prior_moments(self, at: Residuals[Any]) -> tuple[Tensor, Tensor, Tensor]:
        """E[u], Var[u] and E[exp(−u)] given the determinants alone."""


class ComposedFit(Fit):
    """What is added here is computed on first use, and carries no gradient."""

    estimator: OneSidedEstimator

    def scores(self, kind: Score = "battese_coelli") -> Tensor:
        """[batch, firm, time]: E[exp(−u)], exp(−E[u]) or exp(−mode of u), each given the data.

        Parameters
        ----------
        kind : {"battese_coelli", "jondrow", "mode"}
            Which of the three.

        Returns
        -------
        Tensor
        """
        if checked("kind", kind, Score) == "battese_coelli":
            return self.efficiency.detach()

        def score(at: Residuals[Any]) -> Tensor:
            posterior = self.estimator.inefficiency(at)
            inefficiency: Tensor = posterior.mean() if kind == "jondrow" else posterior.mode()
            return torch.exp(-inefficiency).clamp_min(torch.finfo(self.panel.dtype).tiny).expand_as(at.values)

        return self._once(kind, lambda: by_cell(self, score))

    def marginal_effects(self, of: Moment = "mean") -> Tensor:
        """[batch, firm, time, m]: the derivative by each column of z of E[u], Var[u] or E[exp(−u)] (Wang 2002).

        These moments are given the determinants, not the residual.

        Parameters
        ----------
        of : {"mean", "variance", "efficiency"}
            Which moment.

        Returns
        -------
        Tensor
        """
        return self._once(of, lambda: _shown(self, self.from_data(partial(_derivatives, self.estimator, of))))

    @cached_property
    def _kept(self) -> dict[str, Tensor]:
        return {}

    def _once(self, name: str, compute: Callable[[], Tensor]) -> Tensor:
        """Each group of a batch asks in turn."""
        if name not in self._kept:
            self._kept[name] = compute()
        return self._kept[name]


def by_cell(fit: Fit, function: Callable[[Residuals[Any]], Cells]) -> Cells:
    """A record of [batch, firm, time, ...] tensors from the residuals, with NaN where there is no score."""
    return map_tensors(partial(_shown, fit), fit.from_residuals(function))


def _shown(fit: Fit, values: Tensor) -> Tensor:
    known = fit.panel.mask & per_member(fit.estimated, fit.panel.mask)
    return torch.where(known.view(*known.shape, *[1] * (values.ndim - 3)), values.to(fit.panel.dtype), torch.nan)


def marginal_errors(fit: ComposedFit, of: Moment) -> tuple[Tensor, Tensor]:
    """The standard errors of `marginal_effects`, and [batch, m] of their means over rows, by the delta method."""

    def block(observations: Observations, estimates: Estimates, cov: Tensor) -> tuple[Tensor, Tensor]:
        # Steps along the principal axes of the estimates' correlation add up in squares.
        sigmas = diagonal(cov).sqrt()
        values, vectors = eigh((cov / sigmas[:, None] / sigmas[..., None]).nan_to_num(0.0, 0.0, 0.0))
        steps, pattern = _STEP * sigmas[..., None] * vectors * values.clamp_min(0).sqrt()[:, None], observations.pattern
        by_row = torch.zeros_like(observations.z, dtype=torch.float64)
        by_mean = by_row[:, 0, 0].clone()
        for step in steps.unbind(-1):
            ahead, behind = (
                _derivatives(fit.estimator, of, observations, estimates._replace(params=estimates.params + move))
                for move in (step, -step)
            )
            change = (ahead - behind) / (2 * _STEP)
            by_row += change.square()
            by_mean += (change.sum((1, 2)) / pattern.counts.sum(-1, keepdim=True)).square()
        return by_row.sqrt(), by_mean.sqrt()

    def both() -> Any:
        by_row, by_mean = fit.from_data(block, fit.cov.double().nan_to_num(0.0))
        unknown = (fit.std_errors.isnan() & fit.solution.free).any(-1)
        return map_tensors(
            lambda part: part.masked_fill(per_member(unknown, part), torch.nan), (_shown(fit, by_row), by_mean)
        )

    errors: tuple[Tensor, Tensor] = fit._once(f"errors of {of}", both)  # type: ignore[assignment]
    return errors


def _derivatives(model: Model, of: Moment, observations: Observations, estimates: Estimates) -> Tensor:
    which = get_args(Moment).index(checked("of", of, Moment))
    if not (isinstance(model, HasDeterminants) and named_columns(model, "z").columns):
        raise SpecificationError(
            f"This {model.name} has no determinants of inefficiency, so it has no marginal effects. Name some with mu= "
            "or log_sigma_u=, in a model such as sfa, bc92 or tre."
        )
    z, pattern = observations.z.clone().requires_grad_(), observations.pattern
    with torch.enable_grad():
        at = residuals_at(model, observations._replace(z=z), estimates)
        total = pattern.observed(model.prior_moments(at)[which].expand_as(observations.y)).sum()
    return torch.autograd.grad(total, z, materialize_grads=True)[0] if total.requires_grad else z.detach() * 0
