"""The tables of a Kalman fit."""

from functools import cached_property

import pandas as pd

from torchfrontier.core.fit import hypotheses_of
from torchfrontier.core.inference.hypotheses import WEAK
from torchfrontier.models.kalman.fit import KalmanFit
from torchfrontier.results.commentary import Commentary
from torchfrontier.results.member import Member
from torchfrontier.results.results import Results
from torchfrontier.results.tables import warn_unless_converged


class KalmanResults(Results):
    """The `Results` of `kalman`."""

    member: Member[KalmanFit]

    @property
    def bic_per_observation(self) -> float:
        """The BIC of Duygun, Kutlu and Sickles (section 4.2), which counts all firms' diffuse states."""
        return float(self.member.of(self.member.fit.bic_per_observation))

    @property
    def identified(self) -> bool:
        """Whether the fit converged, and a likelihood ratio at 5% rejects values of `rho` that are 0.5 or more away."""
        return bool(self.member.of(self.member.fit.identified))

    def one_step_errors(self) -> pd.DataFrame:
        """Each row's `error` of prediction from its firm's past, its `std_error`, and their ratio, `standardised`.

        If the model holds, those ratios are independent and standard normal. They are NaN while a state is diffuse.

        Returns
        -------
        DataFrame
        """
        warn_unless_converged(self)
        errors = self.member.fit.one_step_errors._asdict()
        return self.member.table({name: self.member.by_row(values) for name, values in errors.items()})

    def forecast(self, periods: int = 1, *, level: float = 0.95) -> pd.DataFrame:
        """Each firm's `effect`, with `lower` and `upper`, at each `horizon` after the panel's last period.

        Parameters
        ----------
        periods : int
            How many periods ahead.
        level : float
            The coverage of the intervals.

        Returns
        -------
        DataFrame
        """
        warn_unless_converged(self)
        return self.member.by_horizon(self.member.fit.forecast(periods, level=level)._asdict())


class KalmanCommentary(Commentary, of=KalmanResults):
    result: KalmanResults
    fit: KalmanFit

    @property
    def _strength(self) -> float | None:
        strength = self.fit.solution.state and self.fit.solution.state.strength
        return None if strength is None else float(self.member.of(strength))

    @cached_property
    def _dated_terms(self) -> list[str]:
        group = self.member.group
        alike = pd.DataFrame(group.design.x).groupby(group.calendar.period).nunique().max() == 1
        return [name for name, dated in zip(group.design.names, alike, strict=True) if dated and group.firms > 1]

    def facts(self) -> list[tuple[str, str]]:
        facts = [("BIC per row", f"{self.result.bic_per_observation:.4f}, counting the diffuse states")]
        return facts + (
            [] if self._strength is None else [("First stage", f"lowest effective F = {self._strength:.1f}")]
        )

    def warnings(self) -> list[str]:
        doubts = []
        if not self.result.identified:
            doubts.append(
                f"The data do not identify {self.fit.estimator.dynamics}: values of rho at least 0.5 from the "
                "estimate fit about as well, with other standard deviations, so the errors of those parameters "
                "understate their uncertainty. Use simpler dynamics, or a longer panel."
            )
        if self.fit.estimator.dynamics in ("ar1", "ar1_trend") and (dated := self._dated_terms):
            doubts.append(
                f"Each firm's start decays as rho^t, which competes with terms that depend on time alone (first: "
                f"{dated[0]}). Their coefficients do not measure technical change. For that, use other dynamics."
            )
        if self._strength is not None and self._strength < WEAK:
            doubts.append(
                f"The instruments are weak (F = {self._strength:.1f}), so the slopes may be biased and their errors "
                "too small. Find stronger ones."
            )
        return doubts

    def notes(self) -> list[str]:
        notes, firms = self._rho_notes(), self.member.group.firms
        clustered = self.result.estimator.cov_type == "cluster" and "hausman" in hypotheses_of(self.fit.estimator)
        if clustered and firms < 2 * self.member.layout.k and "hausman" not in self.result.tests:
            notes.append(
                "There is no Wu–Hausman test: clustered by firm it has no power unless there are two firms for each "
                "term. Use cov_type='hessian' or 'robust' for it."
            )
        return notes

    def _rho_notes(self) -> list[str]:
        if "rho" not in self.member.layout.places:
            return []
        rho, error = (
            self.member.of(part)[self.member.layout.places["rho"]][0] for part in (self.fit.params, self.fit.std_errors)
        )
        if self.fit.estimator.dynamics == "ar1" and abs(1 - rho) < 2 * error:
            return ["rho is not clearly apart from 1, where the effects absorb the intercept. Scores do not need it."]
        return ["|rho| is above 1: the differences among firms grow without bound."] if abs(rho) > 1 else []
