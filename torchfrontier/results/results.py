"""One panel's estimates as labelled tables."""

from collections.abc import Hashable

import pandas as pd

from torchfrontier.core.errors import SpecificationError, warn
from torchfrontier.data.frames import AnyFrame
from torchfrontier.results.base import FrontierTables
from torchfrontier.results.bootstrap import BootstrapResults
from torchfrontier.results.diagnostics import checks, size_check
from torchfrontier.results.hypotheses import HypothesisTest
from torchfrontier.results.influence import influence
from torchfrontier.results.likelihood_ratio import lr_test
from torchfrontier.results.maxima import maxima
from torchfrontier.results.outliers import outliers
from torchfrontier.results.output.summary import Summary
from torchfrontier.results.prediction import efficiency_of, predictions
from torchfrontier.results.saving.archive import Archive
from torchfrontier.results.saving.frontiers import archive_members
from torchfrontier.results.saving.method import Savable, archived
from torchfrontier.results.score_views import ScoreViews, scored
from torchfrontier.results.scores import ScoreTable
from torchfrontier.results.summaries import summarise
from torchfrontier.results.tables import require_converged, warn_unless_converged
from torchfrontier.results.targets import Benchmark, targets
from torchfrontier.results.technology import At, elasticities, regularity, tfp_growth
from torchfrontier.simulation.bootstrap import Method


class Results(FrontierTables, ScoreViews, Savable):
    """The fit of one panel. Every table is a fresh copy, so changing one changes nothing here.

    Examples
    --------
    >>> import torchfrontier as tfr
    >>> farms = tfr.datasets.load("rice_farms")
    >>> formula = "log(goutput) ~ log(size) + log(totlabor)"
    >>> result = tfr.fit(formula, farms, entity="id", time="season", model="fe")
    >>> result.params.round(2).tolist()
    [0.62, 0.35]
    >>> len(result.ranking())
    171
    """

    def __repr__(self) -> str:
        return f"<Results of {self.estimator.name}: {self.nobs:,} rows, {self.status}>"

    def lr_test(self, restricted: "Results") -> HypothesisTest:
        """The likelihood-ratio test of a fit to the same rows, whose model is a special case of this one.

        Parameters
        ----------
        restricted : Results
            The fit of the smaller model.

        Returns
        -------
        HypothesisTest
        """
        if not isinstance(restricted, Results):
            raise SpecificationError(f"lr_test takes the Results of one fit, not {type(restricted).__name__}.")
        return lr_test(self, restricted)

    def efficiency(self, *, data: AnyFrame | None = None, level: float = 0.95) -> pd.DataFrame:
        """A row for each row used, in the order and with the index of the data.

        The columns are entity and time, `efficiency`, `effect`, and, where the model gives an interval for
        efficiency, `lower` and `upper`.

        Parameters
        ----------
        data : DataFrame, optional
            Other rows, such as next year's or a new firm's, to be scored at the fitted parameters. The fit's own rows
            remain as the firms' histories and rivals, except where these have the same firm and period.
        level : float
            The coverage of the intervals.

        Returns
        -------
        DataFrame
        """
        warn_unless_converged(self)
        if data is not None:
            return efficiency_of(self.member, data, level)
        return self.member.table(self.member.efficiency_columns(level))

    def predict(self, data: AnyFrame | None = None, *, level: float = 0.95) -> pd.DataFrame:
        """The response that the model expects of each row, without any normalisation of a technology.

        `frontier` leaves out the firm's effect, and `fitted` adds it: as estimated in a row of the fit, as forecast in
        another period, and for a new firm the typical one. `lower` and `upper` are limits for the response itself.
        Where that is given there is a `residual`, but it plays no part in the prediction of a new row.

        Parameters
        ----------
        data : DataFrame, optional
            By default the fit's own rows.
        level : float
            The coverage of the intervals.

        Returns
        -------
        DataFrame
        """
        warn_unless_converged(self)
        return predictions(self.member, data, level)

    def targets(
        self,
        benchmark: Benchmark = "frontier",
        *,
        data: AnyFrame | None = None,
        time: Hashable | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Each row's `actual` cost or output, its `target`, and the `gap` between them, in the data's own units.

        `lower` and `upper` are limits for the target. They are NaN if the model has no intervals; the bootstrap's
        never are.

        Parameters
        ----------
        benchmark : "frontier" or float
            A number such as 0.75 asks only for that quantile of the table's scores.
        data : DataFrame, optional
            Other rows, as in `efficiency`.
        time : label, optional
            Take this period alone.
        level : float
            The coverage of the intervals.

        Returns
        -------
        DataFrame
        """
        warn_unless_converged(self)
        if self.converged and (size := size_check(self.member)).level == "warning":
            warn(f"Do not set these targets yet. {size.message}")
        return targets(self.member, benchmark, data, time, level)

    def diagnostics(self) -> pd.DataFrame:
        """A row per check of whether the scores can be believed, with its `level`, its `value` and a `message`.

        The level is "ok", "note" or "warning". Warnings also lead the summary and the report.

        Returns
        -------
        DataFrame
        """
        return pd.DataFrame(list(checks(self).values()), pd.Index(list(checks(self)), name="check"))

    def outliers(self, *, refits: int = 200, every_firm: bool = False) -> pd.DataFrame:
        """The rows that stand out, the worst first, and then the firms without which the result would differ.

        `kind` is "row" or "firm". A row's `deviation` is from its firm's nearby rows, and `z` is that over a robust
        standard deviation. With the firm left out, a slope moves by at most `slope_shift` standard errors, and the
        other firms' mean score by `efficiency_shift`.

        Parameters
        ----------
        refits : int
            How many firms are left out in turn, as one batch. Of more, those most likely to matter are taken.
        every_firm : bool
            List all of those, also if they change little.

        Returns
        -------
        DataFrame
        """
        require_converged(self, "cannot be refitted without its firms")
        return outliers(self.member, refits, every_firm)

    def effects(self, *, level: float = 0.95) -> pd.DataFrame:
        """Like `efficiency`, for the effects alone: `effect`, and its own `lower` and `upper` if the model has them.

        Parameters
        ----------
        level : float
            The coverage of the intervals.

        Returns
        -------
        DataFrame
        """
        warn_unless_converged(self)
        return self.member.table(self.member.effect_columns(level))

    def elasticities(self, *, at: At = "mean", per_period: bool = False, level: float = 0.95) -> pd.DataFrame:
        """A technology's elasticities, `returns_to_scale` and `technical_change`, with errors by the delta method.

        Parameters
        ----------
        at : {"rows", "mean", "median"}
            The "mean" or "median" of the logs, over all rows or `per_period`, for a table of estimates and intervals;
            or "rows", for a row like those of `efficiency`, with each error in a column that ends in `_se`.
        per_period : bool
            Whether there is a result for each period.
        level : float
            The coverage of the intervals.

        Returns
        -------
        DataFrame
        """
        warn_unless_converged(self)
        return elasticities(self.member, at, per_period, level)

    def regularity(self, *, at: At = "rows", per_period: bool = False) -> pd.DataFrame:
        """Whether a technology is `monotone`, has the right `curvature`, and so is `regular`; then each condition.

        Parameters
        ----------
        at : {"rows", "mean", "median"}
            As in `elasticities`. With "rows", `per_period` gives the share of each period's rows that meet them.
        per_period : bool
            Whether there is a result for each period.

        Returns
        -------
        DataFrame
        """
        warn_unless_converged(self)
        return regularity(self.member, at, per_period)

    def tfp_growth(self) -> pd.DataFrame:
        """`tfp_growth` along a technology, as the sum of `technical_change`, `efficiency_change` and `scale_effect`.

        They are changes in logs, with a row wherever the firm was also observed in the period before.

        Returns
        -------
        DataFrame
        """
        warn_unless_converged(self)
        return tfp_growth(self.member)

    def bootstrap(
        self, draws: int = 1000, *, method: Method = "firms", seed: int = 0, memory: float = 1.0
    ) -> BootstrapResults:
        """Refit the model to many resamples, as one batch, for errors and intervals that need no asymptotic formula.

        Parameters
        ----------
        draws : int
            How many resamples are fitted.
        method : {"firms", "parametric"}
            Resample "firms" with replacement, or draw "parametric" data from the fitted model.
        seed : int
            Fixes the random draws.
        memory : float
            Roughly how many gigabytes the batch may take, beyond which it is split. It changes no number.

        Returns
        -------
        BootstrapResults
        """
        require_converged(self, "cannot be bootstrapped")
        return BootstrapResults(self.member, draws, method, seed, memory)

    def maxima(self) -> pd.DataFrame:
        """A row for each distinct optimum that searches from the model's starts reach, the highest first.

        The columns are `loglik`, `status`, whether it is the one `reported`, and the parameters. Searches that run off
        to infinity share one row. A model with a closed form, or without a likelihood, has its own row alone.

        Returns
        -------
        DataFrame
        """
        return maxima(self.member)

    def influence(
        self, parameter: str | None = None, *, entity: Hashable | None = None, time: Hashable | None = None
    ) -> pd.DataFrame:
        """The derivative of one result with respect to each observation, allowing for the refit that a change causes.

        Name a parameter, or a firm with `entity`: its efficiency in the period `time`, or else its mean efficiency.
        There is a row for each row used, and a column `d_…` for the response and for each term of the formula.

        Parameters
        ----------
        parameter : str, optional
            The name of an estimate.
        entity : label, optional
            Or else the firm whose efficiency is meant.
        time : label, optional
            The period of that efficiency.

        Returns
        -------
        DataFrame
        """
        require_converged(self, "has no derivatives")
        return influence(self.member, parameter, entity, time)

    def summary(self) -> Summary:
        """The estimates as a table for reading: `print` it, show it in a notebook, or `torchfrontier.write` it.

        Returns
        -------
        Summary
        """
        return summarise(self)


@scored.register
def _scored(result: Results, level: float | None) -> ScoreTable:
    if level is None:
        warn_unless_converged(result)
    return ScoreTable.of(
        result.member.scores() if level is None else result.efficiency(level=level), result.member.keys
    )


@archived.register
def _archived(result: Results) -> Archive:
    return archive_members([result.member], grouped=False)
