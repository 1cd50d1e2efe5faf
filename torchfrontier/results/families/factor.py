"""The results of a factor model: its factors, its loadings, and the split of the Solow residual."""

from typing import Annotated, Literal

import numpy as np
import pandas as pd
import torch
from scipy import special
from torch import Tensor

from torchfrontier.core.errors import DataError, count
from torchfrontier.core.options import Between, checked, checked_level
from torchfrontier.core.pattern import ObservationPattern
from torchfrontier.core.relative import trimming_limits
from torchfrontier.core.sample import Observations
from torchfrontier.core.status import Status
from torchfrontier.models.als.projection import Projection
from torchfrontier.models.factor.base import FactorEstimator, criterion_of, largest_dimension
from torchfrontier.models.factor.dynamics import FEWEST_SPARE, FactorVAR
from torchfrontier.models.factor.fit import FactorFit, SmoothedFactorFit
from torchfrontier.models.factor.kss import KSS
from torchfrontier.results.families.loadings import LoadingsCommentary, LoadingsResults, numbered, period_table
from torchfrontier.results.member import Member
from torchfrontier.results.output.summary import number
from torchfrontier.results.tables import require_converged, warn_unless_converged

Reference = Literal["mean", "best"]


class FactorResults(LoadingsResults):
    member: Member[FactorFit]

    def factors(self) -> pd.DataFrame:
        """A row per period: `common`, which is β₀(t), and `factor_1`, `factor_2`, …, strongest first.

        Each factor has a mean square of 1 and is positive in the last period.

        Returns
        -------
        DataFrame
        """
        return period_table(self, numbered(self, "factor_{}", self.member.fit.factors))

    def factor_dynamics(self, *, lags: int | None = None) -> pd.DataFrame:
        """The vector autoregression in the factors (eq. 27): an `estimate` and `std_error` by `equation` and `term`.

        Parameters
        ----------
        lags : int, optional
            How many. With 0 the factors are a random walk. By default the best of 0, 1 and 2 out of sample.

        Returns
        -------
        DataFrame
        """
        var, names = self._autoregression(lags), [f"factor_{r + 1}" for r in range(self.dimension)]
        terms = ["Intercept", *(f"{name}[-{lag + 1}]" for lag in range(max(var.lags, 1)) for name in names)]
        columns = {"estimate": var.coefficients, "std_error": var.std_errors + (0.0 if var.lags else torch.nan)}
        equation, term = np.repeat(names, len(terms)), np.tile(terms, len(names))
        values = {name: part.T.flatten().numpy(force=True) for name, part in columns.items()}
        return pd.DataFrame({"equation": equation, "term": term, **values})

    def factor_shocks(self, *, lags: int | None = None) -> pd.DataFrame:
        """The principal components of that autoregression's errors, strongest first: a row per period and `shock`.

        Beside its `value` is the shock's `share` of their variance. Those with much of it are the dynamic factors'.

        Parameters
        ----------
        lags : int, optional
            As in `factor_dynamics`.

        Returns
        -------
        DataFrame
        """
        var = self._autoregression(lags)
        (values, shares), periods = var.shocks(), var.rows.nonzero()[:, 0].numpy(force=True)
        shock, row = np.indices((self.dimension, len(periods))).reshape(2, -1)
        columns = {"value": values.numpy(force=True)[periods[row], shock], "share": shares.numpy(force=True)[shock]}
        return self.member.labelled(self.member.period_keys.loc[periods[row]], {"shock": shock + 1, **columns})

    def forecast(self, periods: int = 1, *, lags: int | None = None, level: float = 0.95) -> pd.DataFrame:
        """Each firm's `effect`, with `lower` and `upper`, at each `horizon` after the panel's last period.

        The limits of `kss` are far too close if the true factors are not smooth. Use `ife` then.

        Parameters
        ----------
        periods : int
            How many periods ahead.
        lags : int, optional
            As in `factor_dynamics`.
        level : float
            The coverage of the intervals.

        Returns
        -------
        DataFrame
        """
        var, (factors, loadings), member = self._autoregression(lags), self._factors_and_loadings(), self.member
        mean, errors = var.forecast(checked("periods", periods, Annotated[int, Between(1, 200)]))
        inverse = Projection.of(factors.nan_to_num(0.0)[None], ObservationPattern.of(member.panel.mask)).inverse[0]
        of_loadings = (member.noise or 0.0) ** 2 * (
            inverse.flatten(1) @ (errors + mean[..., None] * mean[:, None]).flatten(1).T
        )
        of_factors, tail = (loadings @ errors * loadings).sum(-1).T, (1 + checked_level(level)) / 2
        margin = (
            float(special.stdtrit(var.dof, tail)) ** 2 * of_factors + float(special.ndtri(tail)) ** 2 * of_loadings
        ).sqrt()
        effect = loadings @ mean.T
        columns = {"effect": effect, "lower": effect - margin, "upper": effect + margin}
        return member.by_horizon({name: part.expand(len(member.fit), -1, -1) for name, part in columns.items()})

    def _factors_and_loadings(self) -> tuple[Tensor, Tensor]:
        member, (firms, periods) = self.member, self.member.group.shape
        factors, loadings = member.fit.factors[member.index, :periods], member.fit.loadings[member.index, :firms]
        return factors[:, : self.dimension].detach().double(), loadings[:, : self.dimension].double()

    def _autoregression(self, lags: int | None) -> FactorVAR:
        require_converged(self, "has no dynamics")
        (factors, loadings), present = self._factors_and_loadings(), self.member.panel.mask[0].any(0)
        if lags is None:
            rows = self.member.panel.mask[0].sum(-1)
            return FactorVAR.chosen(factors, present, loadings[rows >= rows.median()].nan_to_num(0.0))
        var = FactorVAR.of(factors, present, checked("lags", lags, Annotated[int, Between(0, 24)]))
        if var.lags and not var.is_estimable(present):
            raise DataError(
                f"{count(var.lags, 'lag')} of {count(self.dimension, 'factor')} take "
                f"{len(var.coefficients) + FEWEST_SPARE} periods that have their lags, the last among them. There are "
                f"{int(var.rows.sum())}. Ask for fewer lags or factors."
            )
        return var

    def solow_residual(self, *, reference: Reference = "mean") -> pd.DataFrame:
        """The change in y − Xβ since the previous period, and its parts, in log points. Positive is an improvement.

        There is a row for each row used, with `solow_residual` = `technical_change` + `efficiency_change` + `noise`.
        Technical change is common to all firms. The rest is NaN where the firm's previous period is not observed.

        Parameters
        ----------
        reference : {"mean", "best"}
            Technical change is that of the "mean" firm, β₀(t), as in Kneip and Sickles (2010), or that of each period's
            "best" firm, which makes efficiency change the change in the log of `efficiency`.

        Returns
        -------
        DataFrame
        """
        reference = checked("reference", reference, Reference)
        warn_unless_converged(self)
        member, fit, panel = self.member, self.member.fit, self.member.panel
        observations = Observations(panel.y, panel.x, panel.z, ObservationPattern.of(panel.mask))
        residual = fit.estimator.residuals(observations, fit.estimates.params[member.index, None], fit.solution).values
        residual, sign = residual.masked_fill(~panel.mask, torch.nan), -1 if fit.estimator.cost else 1
        technology = sign * member.own_cells(fit.common[:, None])
        efficiency = sign * member.own_cells(fit.effect)
        if reference == "best":
            # What trimming takes from a firm's effect is counted as noise.
            trim = 0.0 if fit.solution.first_release else fit.estimator.info.trim
            floor, best = trimming_limits(efficiency, observations.pattern, trim)
            best = best.masked_fill(~panel.mask.any(1, keepdim=True), torch.nan)
            technology, efficiency = technology + best, efficiency.clamp(floor, best) - best
        levels = {
            "solow_residual": residual,
            "technical_change": technology.expand_as(residual),
            "efficiency_change": efficiency,
            "noise": residual - technology - efficiency,
        }
        changes = {
            name: member.group.by_row(torch.nn.functional.pad(level[0].diff(), (1, 0), value=torch.nan))
            for name, level in levels.items()
        }
        return member.table(changes)


class SmoothedFactorResults(FactorResults):
    member: Member[SmoothedFactorFit]

    @property
    def kappa(self) -> float:
        """The splines' smoothing parameter."""
        return float(self.member.of(self.member.fit.kappa))


class FactorCommentary(LoadingsCommentary, of=FactorResults):
    result: FactorResults

    def status(self) -> str:
        if self.member.status == Status.ITERATION_LIMIT:
            return (
                "The search stopped before it converged. Too many factors can leave it nowhere to end, above all where "
                "firms' periods overlap little. Ask for fewer with factors=, or raise max_iterations."
            )
        return super().status()

    def facts(self) -> list[tuple[str, str]]:
        model = self.result.estimator
        assert isinstance(model, FactorEstimator)
        how = (
            "as given" if isinstance(model.factors, int) else f"chosen by {criterion_of(model) or 'the dimension test'}"
        )
        return [("Factors", f"{self.result.dimension}, {how}")]

    def notes(self) -> list[str]:
        model, panel, notes = self.result.estimator, self.member.panel, []
        assert isinstance(model, FactorEstimator)
        pattern = ObservationPattern.of(panel.mask)
        if not isinstance(model.factors, int) and self.result.dimension == largest_dimension(
            model, pattern, panel.x.shape[-1]
        ):
            notes.append(
                "The number of factors is the most that could be chosen, so the limit has set it. Noise that is "
                "correlated over time looks like more factors. Compare fits with other values of factors=."
            )
        return notes + super().notes()


class SmoothedFactorCommentary(FactorCommentary, of=SmoothedFactorResults):
    result: SmoothedFactorResults

    def facts(self) -> list[tuple[str, str]]:
        model = self.result.estimator
        assert isinstance(model, KSS)
        how = "as given" if model.kappa is not None else "chosen by generalised cross-validation"
        if model.kappa is None and model.search == "grid" and not 0.12 < self.result.kappa < 8:
            how += ", at the end of the grid"
        return [*super().facts(), ("Smoothing", f"kappa {number(self.result.kappa)}, {how}")]
