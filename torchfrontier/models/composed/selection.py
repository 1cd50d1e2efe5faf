"""A frontier that is seen only in rows that select themselves (Greene 2010).

    d = 1 where a + w > 0,    a = z′γ,    w ~ N(0, 1),    corr(v, w) = ρ

γ comes first, from a probit. A selected row then has the likelihood

    ∫ φ(v/σ_v)/σ_v · Φ((ρv/σ_v + a)/√(1 − ρ²)) f(u) du,    v = ε + u,

which is the usual density of ε times the mean of that Φ given ε. A panel's observed cells are the selected rows. The
others are the unobserved cells in which the indicator, a column of z, is 0.
"""

import math
from dataclasses import dataclass
from typing import Annotated, Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.special import log_ndtr

from torchfrontier.core.driver import standardised
from torchfrontier.core.inference.covariance import sandwich, transformed
from torchfrontier.core.likelihood import LikelihoodEstimator, standard_residuals
from torchfrontier.core.numerics.batching import detach
from torchfrontier.core.numerics.linalg import inverse_on
from torchfrontier.core.numerics.special import LOG_2PI, inverse_mills_ratio, log_far_mills, truncated_variance
from torchfrontier.core.optimise import derivatives
from torchfrontier.core.optimise.lbfgs import Bounds
from torchfrontier.core.optimise.search import Search, Start
from torchfrontier.core.options import Among
from torchfrontier.core.parameters import Parameter
from torchfrontier.core.pattern import ObservationPattern
from torchfrontier.core.records import Estimates, Problem, Residuals
from torchfrontier.core.sample import Observations, Scaling
from torchfrontier.core.terms import Terms
from torchfrontier.models.composed.direct import Part, between
from torchfrontier.models.composed.integration import crossing, gauss_legendre
from torchfrontier.models.composed.likelihood import RowError, TruncatedNormal
from torchfrontier.models.composed.rows import RowData

Equation = Annotated[str, Among("z", response=True)]

_NODES, _DEPTH = 20, 23.0
"""In each of two panels, which end where the log of the integrand has fallen by this much."""
MOST_CORRELATION = 0.99
_CERTAIN = 1e-4
"""A probit with less curvature than this in some direction predicts some rows perfectly."""
SELECTION_IS_SINGULAR = (
    "The probit of selection has no maximum: no row is unselected, or its terms tell some rows' indicator exactly. "
    "Keep the unselected rows in the data, and drop such terms."
)


def selection_parameters(equation: str) -> tuple[Parameter, Parameter]:
    return Parameter("rho", "ratio"), Parameter("selection", "ratio", terms=Terms.of("~" + equation.partition("~")[2]))


class SelectedInefficiency(NamedTuple):
    """u = `scale`·w given ε and selection: w is a truncated normal, weighted by Φ(`offset` + `rate`·w).

    All fields have a fourth axis, for the nodes.
    """

    location: Tensor
    scale: Tensor
    offset: Tensor
    rate: Tensor

    @staticmethod
    def of(error: RowError, at: Residuals[Any], *, cost: bool) -> "SelectedInefficiency":
        posterior, rho = error.posterior(at.values), at.params["rho"].clamp(-0.999, 0.999) * (-1 if cost else 1)
        assert isinstance(posterior, TruncatedNormal)
        unit = (1 - rho.square()).rsqrt()
        slope = unit * rho / error.sigma_v
        parts = *posterior, slope * at.values + unit * at.params["selection"], slope * posterior.scale
        return SelectedInefficiency(*(part[..., None] for part in torch.broadcast_tensors(*parts)))

    def log_chance(self) -> Tensor:
        """Of being selected, given ε."""
        return self._on_nodes(self._ends())[1].logsumexp(-1)

    def mean(self) -> Tensor:
        w, logs = self._on_nodes(self._ends())
        return (logs.softmax(-1) * self.scale * w).sum(-1)

    def log_efficiency(self) -> Tensor:
        w, logs = self._on_nodes(self._ends())
        return (logs - self.scale * w).logsumexp(-1) - logs.logsumexp(-1)

    def mode(self) -> Tensor:
        return (self.scale * self._peak())[..., 0]

    def quantile(self, probability: Tensor | float) -> Tensor:
        ends = self._ends()
        whole = self._on_nodes(ends)[1].logsumexp(-1)

        def excess(w: Tensor) -> Tensor:
            return (self._on_nodes(torch.minimum(ends, w[..., None]))[1].logsumexp(-1) - whole).exp() - probability

        return self.scale[..., 0] * crossing(excess, ends[..., 0], ends[..., 2], halvings=14)

    def _log_integrand(self, w: Tensor) -> Tensor:
        right = self.location > 0
        above, below = torch.where(right, self.location, 0.0), torch.where(right, 0.0, self.location)
        constant = torch.where(right, log_ndtr(above), log_far_mills(below)) + LOG_2PI / 2
        logs: Tensor = w * below - 0.5 * (w - above).square() - constant + log_ndtr(self.offset + self.rate * w)
        return logs

    def _slope(self, w: Tensor) -> Tensor:
        return self.location - w + self.rate * inverse_mills_ratio(self.offset + self.rate * w)

    def _peak(self) -> Tensor:
        w = self.location.relu()
        for _ in range(6):
            bend = 1 + self.rate.square() * (1 - truncated_variance(self.offset + self.rate * w))
            w = (w + self._slope(w) / bend).relu()
        return w

    def _ends(self) -> Tensor:
        """Of the two panels. The log of the integrand bends at least as the normal's does, which bounds the window."""
        with torch.no_grad():
            peak = self._peak()
            slope, floor = self._slope(peak), self._log_integrand(peak) - _DEPTH
            reach = (slope.square() + 2 * _DEPTH).sqrt() - slope
            ends = torch.cat([(peak - reach).relu(), peak + 2 * _DEPTH / reach], -1)
            for _ in range(3):  # Newton's method closes in from outside
                short = self._log_integrand(ends) - floor
                ends = torch.where(short < 0, ends - short / self._slope(ends), ends)
            low, high = ends.split(1, -1)
            middle = peak.clamp(torch.lerp(low, high, 0.15), torch.lerp(low, high, 0.85))
        # A window that is clear of zero moves with the location, or derivatives would be differences of huge terms.
        found: Tensor = torch.cat([low, middle, high], -1) + (self.location - self.location.detach()) * (low > 0)
        return found

    def _on_nodes(self, ends: Tensor) -> tuple[Tensor, Tensor]:
        (nodes, weights), lengths = gauss_legendre(_NODES, ends), ends.detach().diff()[..., None]
        w = (ends[..., :-1, None] + lengths * nodes).flatten(-2)
        return w, self._log_integrand(w) + (lengths * weights).flatten(-2).log()


class _Probit(NamedTuple):
    design: Tensor  # [batch, column, firm, time], in the standard units of the selected rows
    side: Tensor  # 1 where selected, −1 where not
    pattern: ObservationPattern  # of both

    @staticmethod
    def of(equation: str, observations: Observations, scaling: Scaling) -> "_Probit":
        (y, _, z, selected), (indicator,) = observations, Terms.of("~" + equation.partition("~")[0]).columns
        mask = selected.mask.expand_as(y)
        rows = mask | (z[..., indicator] == 0)
        pattern = selected._replace(mask=rows, counts=rows.sum(-1, dtype=torch.float64), complete=False)
        terms = selection_parameters(equation)[1].terms
        assert terms is not None
        return _Probit(scaling.designs["selection"].design(terms, z, pattern), 2 * mask.double() - 1, pattern)

    def terms(self, gamma: Tensor) -> Tensor:
        logs: Tensor = log_ndtr(self.side * (gamma[..., None, None] * self.design).sum(1))
        return self.pattern.observed(logs)


def _probit_loglik(gamma: Tensor, probit: _Probit) -> Tensor:
    return probit.pattern.total(probit.terms(gamma))


@dataclass(frozen=True)
class TwoStepSelection(Part):
    """The one coordinate is atanh ρ. The record is the probit's γ, and whether it is a maximum."""

    equation: str
    of_inefficiency = False

    def record(self, problem: Problem) -> tuple[Tensor, Tensor]:
        probit = _Probit.of(self.equation, problem.observations, problem.scaling)
        with torch.no_grad():
            search = Search(_probit_loglik, lambda _, data: 1e-11 * data.pattern.nobs, detach(probit), 200)
            bounds = between(torch.full_like(probit.pattern.nobs, 50.0), probit.design.shape[1])
            found = search.polish(search.run(Start(0 * bounds.lower, bounds, problem.usable)), bounds)
            gamma, free = found.point, bounds.interior(found.point)
            variances = inverse_on(-derivatives.hessian(_probit_loglik, gamma, probit), free).diagonal(0, 1, 2)
        if probit.design.requires_grad:
            gamma = derivatives.implicit(_probit_loglik, gamma, probit, free)
        return gamma, found.converged & (free & (variances < 1 / _CERTAIN)).all(-1)

    def identified(self, record: tuple[Tensor, Tensor]) -> Tensor:
        return record[1]

    def bounds(self, record: tuple[Tensor, Tensor]) -> Bounds:
        return between(torch.full_like(record[0][:, 0], math.atanh(MOST_CORRELATION)), 1)

    def decode(self, coordinates: Tensor, record: tuple[Tensor, Tensor]) -> tuple[Tensor, float]:
        return torch.cat([coordinates.tanh(), record[0]], -1), 1.0

    def guesses(self, rows: RowData, record: tuple[Tensor, Tensor]) -> list[Tensor]:
        return [torch.full_like(rows.nobs[:, None], value) for value in (-0.7, 0.7)]


def two_step_covariance(
    model: LikelihoodEstimator, equation: str, observations: Observations, estimates: Estimates
) -> Tensor:
    """Murphy and Topel (1985). Under the model the two steps' scores are uncorrelated, since one is given d."""
    layout, solution, pattern = model.parameters(observations.x.shape[-1]), estimates.solution, observations.pattern
    sample, probit = (
        standardised(model, observations, estimates.scaling),
        _Probit.of(equation, observations, estimates.scaling),
    )
    first = layout.places["selection"].start

    def terms(params: Tensor) -> Tensor:
        return model.loglik_terms(standard_residuals(layout, sample, params))

    second = -derivatives.hessian(lambda params, _: pattern.total(terms(params)), solution.params, ())[:, :first]
    gamma, size = solution.params[:, first:], layout.size - first
    own = pad(-derivatives.hessian(_probit_loglik, gamma, probit), (first, 0, first, 0))
    apart = sandwich(
        model,
        information=lambda: own + pad(second[..., :first], (0, size, 0, size)),
        scores=lambda: torch.cat(
            [derivatives.scores(terms, solution.params)[..., :first], derivatives.scores(probit.terms, gamma)], -1
        ),
        free=solution.free,
        pattern=probit.pattern,
    )
    follows = -inverse_on(second[..., :first], solution.free[:, :first]) @ second[..., first:].nan_to_num(0.0)
    return transformed(apart, torch.diag_embed(torch.ones_like(solution.params)) + pad(follows, (first, 0, 0, size)))
