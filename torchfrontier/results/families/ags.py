"""The tables and summary lines of the model of Ahn, Good and Sickles (2000)."""

import math

import numpy as np
import pandas as pd
from scipy import special

from torchfrontier.core.errors import count
from torchfrontier.core.options import checked_level
from torchfrontier.data.rows import show
from torchfrontier.models.ags.fit import AGSFit, ByFirm, rows_by_firm
from torchfrontier.models.ags.model import AGS
from torchfrontier.models.ags.options import METHOD_OPTIONS
from torchfrontier.results.commentary import Commentary
from torchfrontier.results.member import Member
from torchfrontier.results.output.summary import Block, number
from torchfrontier.results.results import Results
from torchfrontier.results.tables import warn_unless_converged

_OF_INSTRUMENTS = ("hansen", "serial_correlation")
_MOST_FIRMS_LISTED = 20
_FIRMS_NAMED = 3
_SHORT = 20
"""With fewer rows a firm than this, the bias that estimated firm constants bring rules the speed."""
_LONG = 100
"""With fewer, what each firm adds to the parameters or the instruments spoils inference."""
_WEAK = 5.0
"""The first-stage F statistic below which difference GMM is biased in simulations."""
_UNIT_ROOT_BIAS = 3.0
"""Over the rows a firm, about what least squares gives for a speed of zero (Nickell 1981)."""
_ERRORS = {
    "gmm": "efficient GMM, with Newey–West weights",
    "nlgls": "GLS, with a variance a firm",
    "difference_gmm": "two-step GMM, with Windmeijer's correction",
}
_NO_LONG_RUN = (
    "not above 0: deviations never die out, so there is no long-run level, and the scores and the output loss mean "
    "nothing. Check for a unit root with unit_root_test, or use model='kalman', which allows one."
)
_OVERSHOOTING = (
    "above 1: inefficiency overshoots its long-run level each period (from 2 on, ever further), which partial "
    "adjustment does not allow. If the interval includes 1, adjustment may be immediate, as in model='fe'."
)


class AGSResults(Results):
    """`efficiency` gives the long-run score, which is the same on each of a firm's rows.

    Tables by firm have the columns `std_error`, `lower` and `upper` beside the estimate.
    """

    member: Member[AGSFit]

    @property
    def nobs(self) -> int:
        """Rows that have the lags which the estimator needs. The others are still scored."""
        return int(self.member.of(self.member.fit.nobs))

    def long_run(self, *, level: float = 0.95) -> pd.DataFrame:
        """Each firm's long-run `inefficiency`, in log output or log cost, relative to the best firm.

        The errors take the best firm as given, so its own is zero and another's interval may reach below zero.

        Parameters
        ----------
        level : float
            The coverage of the intervals.

        Returns
        -------
        DataFrame
        """
        return self._by_firm("inefficiency", self.member.fit.long_run, level)

    def speeds(self, *, level: float = 0.95) -> pd.DataFrame:
        """Each firm's `rho`: the share of its distance from its long-run level that it removes in a period.

        Parameters
        ----------
        level : float
            The coverage of the intervals.

        Returns
        -------
        DataFrame
        """
        table = self._by_firm("rho", self.member.fit.speeds, level)
        if self.member.fit.estimator.speed == "common":
            table.loc[table["std_error"].notna(), ["lower", "upper"]] = self.conf_int(level=level).loc["rho"].to_numpy()
        return table

    def output_loss(self, *, level: float = 0.95) -> pd.DataFrame:
        """Each firm's `output_loss`, (1 − ρ)γ/ρ: the log output that it loses by adopting innovations slowly.

        On a cost frontier it is the log cost that this adds.

        Parameters
        ----------
        level : float
            The coverage of the intervals.

        Returns
        -------
        DataFrame
        """
        return self._by_firm("output_loss", self.member.fit.output_loss, level)

    def short_run(self) -> pd.DataFrame:
        """Each row's `inefficiency`, relative to the best firm's long-run path, and the firm's `long_run` value of it.

        It is a residual, so under a stochastic frontier it includes the noise.

        Returns
        -------
        DataFrame
        """
        warn_unless_converged(self)
        member = self.member
        long_run = member.of(self.member.fit.long_run.estimate)[member.group.firm]
        return member.table({"inefficiency": member.by_row(self.member.fit.short_run), "long_run": long_run})

    @property
    def _firms(self) -> np.ndarray:
        return self.member.firm_keys[self.member.keys.entity].to_numpy(dtype=object)

    def _of_firms(self, values: ByFirm) -> tuple[np.ndarray, np.ndarray]:
        estimate, error = (self.member.of(part)[: self.member.group.firms] for part in values)
        return estimate, error

    def _by_firm(self, name: str, values: ByFirm, level: float) -> pd.DataFrame:
        warn_unless_converged(self)
        estimate, error = self._of_firms(values)
        margin = special.ndtri((1 + checked_level(level)) / 2) * error
        columns = {name: estimate, "std_error": error, "lower": estimate - margin, "upper": estimate + margin}
        return pd.concat([self.member.firm_keys, pd.DataFrame(columns)], axis=1)


class AGSCommentary(Commentary, of=AGSResults):
    result: AGSResults
    fit: AGSFit

    def warnings(self) -> list[str]:
        state = self.fit.solution.state
        if self.fit.estimator.speed == "common":
            speeds = self.result.params.to_numpy()[-1:]
        else:
            speeds = self.member.of(state.theta)[-state.present.shape[1] :][: self.member.group.firms]
        meanings = ((speeds <= 0, _NO_LONG_RUN), (speeds > 1, _OVERSHOOTING))
        doubts = [f"{self._whose(speeds, which)} {meaning}" for which, meaning in meanings if which.any()]
        if math.isfinite(self.result.std_errors["rho"]) and self.result.std_errors["rho"] > 0:
            doubts.append(self._doubt_about_speed())
        return doubts

    def _doubt_about_speed(self) -> str:
        rho, rows = self.result.params["rho"], float(self.member.of(rows_by_firm(self.fit)))
        differenced = self.fit.estimator.method == "difference_gmm"
        if differenced and (strength := float(self.member.of(self.fit.first_stage))) < _WEAK:
            return (
                f"The adjustment speed is weakly identified (first-stage F {strength:.1f}): past levels say little "
                "about later changes, so it is biased upward and its interval is too short. More firms help, and so "
                "do more periods. Otherwise use model='kalman' or 'dynamic'."
            )
        if rows < _SHORT and not differenced:
            return (
                f"The adjustment speed is biased upward, since the series are short ({rows:.0f} rows with lags a "
                "firm). More firms do not help: with ten periods a true 0.3 is estimated as about 0.75. The slopes, "
                f"the scores' errors and the tests are affected too. With many firms use "
                f"method='difference_gmm', and otherwise {_SHORT} or more periods, or model='kalman'."
            )
        lowest = self.result.conf_int()["lower"]["rho"]
        if not differenced:
            lowest = min(lowest, rho - _UNIT_ROOT_BIAS / rows - 2 * self.result.std_errors["rho"])
        if rho > 0 >= lowest:
            return (
                f"The adjustment speed may be zero: with its bias and its error, an estimate of {rho:.2g} cannot rule "
                "that out. There would then be no long-run level, and the scores and the output loss would mean "
                "nothing. Check for a unit root with unit_root_test, or use model='kalman', which allows one."
            )
        return ""

    def _whose(self, speeds: np.ndarray, which: np.ndarray) -> str:
        if self.fit.estimator.speed == "common":
            return f"The adjustment speed rho is {speeds[0]:.3g}, which is"
        firms = self.result._firms[which]
        named = ", ".join(map(show, firms[:_FIRMS_NAMED])) + (", …" if len(firms) > _FIRMS_NAMED else "")
        return f"The adjustment speed of {count(len(firms), 'firm')} ({named}) is"

    def restated(self) -> dict[str, str]:
        estimator = self.result.estimator
        assert isinstance(estimator, AGS)
        shown = ("method", "speed", "time_effects", *METHOD_OPTIONS[estimator.method], *["trim"] * bool(estimator.trim))
        options = [f"{name}={value}" for name in shown if (value := getattr(estimator, name)) is not None]
        facts = {"Model": ", ".join([estimator.name, *options])}
        if estimator.cov_type == "hessian":
            facts["Standard errors"] = _ERRORS[estimator.method]
        return facts

    def facts(self) -> list[tuple[str, str]]:
        estimator, state = self.fit.estimator, self.fit.solution.state
        facts = [("With lags", f"{count(self.result.nobs, 'row')}, on which the equation is fitted")]
        if estimator.method == "gmm":
            facts.append(("Instruments", f"{int(self.member.of(state.instruments)):,}, with the firm dummies"))
        if estimator.method == "difference_gmm":
            moments, strength = int(self.member.of(state.instruments)), float(self.member.of(self.fit.first_stage))
            facts.append(("Instruments", f"{moments:,}, with a first-stage F of {strength:.1f} for the speed"))
        if estimator.time_effects == "trend" and estimator.speed == "common":
            loss, error = (number(float(part[0])) for part in self.result._of_firms(self.fit.output_loss))
            name, value = "Added cost" if estimator.cost else "Output loss", f"{loss} ({error})" if error else loss
            facts += [(name, f"{value} in logs, from slow adoption of innovations")] if loss else []
        return facts

    def blocks(self) -> list[Block]:
        if self.member.group.firms > _MOST_FIRMS_LISTED:
            return []
        header, columns = ["Firm", "Long-run inefficiency", "Std. error"], [*self.result._of_firms(self.fit.long_run)]
        if self.fit.estimator.speed == "firm":
            header, columns = [*header, "Speed", "Std. error"], [*columns, *self.result._of_firms(self.fit.speeds)]
        firms = self.result._firms
        return [Block(header, [[str(firms[i]), *(number(c[i]) for c in columns)] for i in np.argsort(columns[0])])]

    def notes(self) -> list[str]:
        estimator, state, notes = self.fit.estimator, self.fit.solution.state, []
        if estimator.speed == "firm":
            notes.append("rho is the mean of the firms' speeds.")
        if estimator.method == "nlgls" and (pooled := int(self.member.of(state.pooled))):
            notes.append(
                f"The equation can fit a firm with few rows exactly, so {count(pooled, 'firm')} took the pooled "
                "variance in place of their own."
            )
        if estimator.method == "difference_gmm":
            if any(test.pvalue < 0.05 for name, test in self.result.tests.items() if name in _OF_INSTRUMENTS):
                notes.append("A test rejects the instruments. Try time_effects='dummies', or a higher output_lag.")
        elif not self.fit.solution.first_release:
            notes.append("The interval for rho allows for its bias, by the half-panel jackknife. Its p-value does not.")
        crossed = estimator.speed == "firm" or estimator.instruments == "gmm2"
        if crossed and self.member.of(rows_by_firm(self.fit)) < _LONG:
            notes.append(
                "With a speed or instruments for each firm and series of this length, the interval for rho and the "
                "tests can be far off, above all with many firms. Compare with the default options."
            )
        return notes
