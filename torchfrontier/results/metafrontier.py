"""One frontier over the frontiers of several groups, against which all firms can be compared."""

from collections.abc import Hashable
from functools import cached_property
from typing import Literal

import numpy as np
import pandas as pd
import torch
from scipy import special

from torchfrontier.analysis.envelope import envelopes
from torchfrontier.core.errors import DataError, SpecificationError, count, warn
from torchfrontier.core.fit import Fit
from torchfrontier.core.forecasting.density import MixesFrontiers
from torchfrontier.core.options import Seed, checked, checked_level
from torchfrontier.core.panel import Panel
from torchfrontier.core.status import Status
from torchfrontier.data.groups import to_panel
from torchfrontier.data.rows import show
from torchfrontier.models.composed.sfa import SFA
from torchfrontier.results.bootstrap import drawn_scores
from torchfrontier.results.grouped import GroupedResults
from torchfrontier.results.hypotheses import HypothesisTest
from torchfrontier.results.output.summary import Block, Summary, number
from torchfrontier.results.pooling import pooled_rows
from torchfrontier.results.results import Results
from torchfrontier.results.summaries import fixed, outcome_text

Envelope = Literal["lp", "qp", "stochastic"]
_METHODS = {
    "lp": "least summed gap (O'Donnell, Rao and Battese 2008)",
    "qp": "least squared gap (O'Donnell, Rao and Battese 2008)",
    "stochastic": "stochastic (Huang, Huang and Liu 2014)",
}
_SCORES = ["efficiency", "technology_ratio", "meta_efficiency"]


class _Envelopment:
    """The groups' rows one after another, and the metafrontier that any of their frontiers have."""

    def __init__(self, by: Hashable, results: dict[Hashable, Results], method: Envelope) -> None:
        self.by, self.results, self.method = by, results, method
        self.members = [result.member for result in results.values()]
        self.first, (self.pooled, self.lift) = self.members[0], pooled_rows(self.members)
        self.order, sizes = np.argsort(self.pooled.rows), [len(member.group.rows) for member in self.members]
        self.starts = np.cumsum([0, *sizes[:-1]])
        self.names = pd.Index(["Intercept", *self.pooled.design.names], name="parameter")
        self.efficiency = np.concatenate([member.by_row(member.fit.efficiency) for member in self.members])
        params, ratios, self.status = self.over([result.params.to_numpy()[None] for result in results.values()])
        self.params, self.ratios = params[0], ratios[0]

    def over(self, params: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """From each group's parameters [case, p]: the metafrontier's, the ratios [case, row], and each `Status`."""
        x, weights = self.pooled.design.x, self.pooled.row_weights
        own = zip(params, (member.group.design.x for member in self.members), strict=True)
        frontiers = self.lift + np.hstack([p[:, :1] + p[:, 1 : 1 + x.shape[1]] @ terms.T for p, terms in own])
        if self.method == "stochastic":
            panel = Panel(frontiers[..., None], x[:, None], weights=None if np.ptp(weights) == 0 else weights)
            fit = SFA(cost=self.first.estimator.cost).fit(panel)
            return fit.params[:, : 1 + x.shape[1]].numpy(), fit.efficiency[..., 0].numpy(), fit.status.numpy()
        sign, terms = -1 if self.first.estimator.cost else 1, np.column_stack([np.ones(len(x)), x])
        found = sign * envelopes(terms, sign * frontiers, weights, self.method)
        status = np.where(np.isfinite(found).all(1), Status.CONVERGED, Status.SINGULAR)
        return found, np.exp(sign * (frontiers - found @ terms.T)).clip(max=1.0), status

    def table(self, columns: dict[str, np.ndarray]) -> pd.DataFrame:
        return self.first.table(
            {name: values[self.order] for name, values in columns.items()}, self.pooled.rows[self.order]
        )

    def means(self, values: np.ndarray) -> np.ndarray:
        """[..., group], of values [..., row]."""
        weights = self.pooled.row_weights
        return np.asarray(np.add.reduceat(values * weights, self.starts, -1) / np.add.reduceat(weights, self.starts))

    @property
    def scores(self) -> dict[str, np.ndarray]:
        return dict(zip(_SCORES, (self.efficiency, self.ratios, self.efficiency * self.ratios), strict=True))

    def by_group(self, columns: dict[str, np.ndarray]) -> pd.DataFrame:
        return pd.DataFrame(columns, pd.Index(list(self.results), name=self.by, tupleize_cols=False))


class Metafrontier:
    """From `torchfrontier.metafrontier`.

    Examples
    --------
    >>> import torchfrontier as tfr
    >>> farms = tfr.datasets.load("rice_farms")
    >>> formula = "log(goutput) ~ log(size) + log(totlabor)"
    >>> meta = tfr.metafrontier(tfr.fit(formula, farms, entity="id", time="season", model="cols", by="region"))
    >>> meta.groups().columns.tolist()
    ['efficiency', 'technology_ratio', 'meta_efficiency']
    """

    def __init__(self, envelopment: _Envelopment) -> None:
        self._envelopment = envelopment

    def __repr__(self) -> str:
        return f"<Metafrontier over {count(len(self._envelopment.members), 'group')} by {self._envelopment.method}>"

    @property
    def params(self) -> "pd.Series[float]":
        """The intercept and the slopes. Those of a technology are in the first group's normalisation."""
        return pd.Series(self._envelopment.params, self._envelopment.names, name="estimate", copy=True)

    def efficiency(self) -> pd.DataFrame:
        """Each row's `efficiency` in its group, its `technology_ratio`, and their product, `meta_efficiency`.

        Returns
        -------
        DataFrame
        """
        return self._envelopment.table(self._envelopment.scores)

    def groups(self) -> pd.DataFrame:
        """A row per group, with the means of the three scores.

        Returns
        -------
        DataFrame
        """
        rows = self._envelopment
        return rows.by_group({name: rows.means(values) for name, values in rows.scores.items()})

    def lr_test(self) -> HypothesisTest:
        """The likelihood-ratio test of one fit to all rows against the groups' own.

        Returns
        -------
        HypothesisTest
        """
        rows, pooled = self._envelopment, self._pooled_fit
        statistic = 2 * (sum(result.loglik for result in rows.results.values()) - float(pooled.loglik[0]))
        if not (pooled.converged[0] and np.isfinite(statistic) and statistic > -1e-4):
            raise DataError(
                f"The fit to all rows ended with the status '{Status(int(pooled.status[0]))}' and the likelihood ratio "
                f"{statistic:.3g}, so there is no test. Try a simpler model."
            )
        own = sum(float(member.of(member.fit.solution.n_params)) for member in rows.members)
        df, statistic = round(own - float(pooled.solution.n_params[0])), max(statistic, 0.0)
        return HypothesisTest(
            statistic, df, float(special.chdtrc(df, statistic)), "all groups have the same parameters"
        )

    @cached_property
    def _pooled_fit(self) -> Fit:
        first = self._envelopment.first
        if first.sampling.weights is not None or first.estimator.info.criterion not in ("ml", "ls"):
            raise SpecificationError(
                "A likelihood ratio is not chi-square under weights, or for a fit that does not maximise its "
                "likelihood. Use the intervals of bootstrap()."
            )
        with torch.no_grad():
            fit: Fit = first.fit.estimator.fit(to_panel([self._envelopment.pooled]).to(first.fit.panel.device))
        return fit

    def bootstrap(self, draws: int = 1000, *, seed: int = 0, memory: float = 1.0) -> "MetafrontierBootstrap":
        """Resample each group's firms, refit it, and lay a metafrontier over every draw at the original rows.

        Parameters
        ----------
        draws : int
            How many resamples are fitted.
        seed : int
            Fixes the random draws.
        memory : float
            Roughly how many gigabytes a group's batch may take.

        Returns
        -------
        MetafrontierBootstrap
        """
        return MetafrontierBootstrap(self._envelopment, draws, checked("seed", seed, Seed), memory)

    def summary(self) -> Summary:
        """The metafrontier, the test of whether the groups differ, and their mean scores.

        Returns
        -------
        Summary
        """
        rows = self._envelopment
        facts = [
            ("Groups", f"{len(rows.members):,} by {rows.by}, fitted with {rows.first.estimator.name}"),
            ("Method", _METHODS[rows.method]),
            ("Observations", count(len(rows.order), "row")),
        ]
        notes = ["meta_efficiency is efficiency times technology_ratio. bootstrap() gives intervals."]
        try:
            test = self.lr_test()
            facts.append(("Likelihood ratio", outcome_text(test)))
        except (DataError, SpecificationError) as refusal:
            notes.append(str(refusal))
        means = [[str(label), *(fixed(value, 3) for value in values)] for label, *values in self.groups().itertuples()]
        params = [[str(name), number(value)] for name, value in self.params.items()]
        blocks = [Block(["", "Estimate"], params), Block([str(rows.by), *_SCORES], means)]
        return Summary("Metafrontier", facts, blocks, notes, tuple(_doubts(rows)))


class MetafrontierBootstrap:
    """From `Metafrontier.bootstrap`. Its percentile intervals use the draws in which every fit converged."""

    def __init__(self, envelopment: _Envelopment, draws: int, seed: int, memory: float) -> None:
        results = list(envelopment.results.values())
        # With one seed, groups of one size would resample in step.
        seeds = [(seed * len(results) + place) % 2**63 for place in range(len(results))]
        own = [result.bootstrap(draws, seed=key, memory=memory) for result, key in zip(results, seeds, strict=True)]
        converged = np.array([[status.converged for status in one.status] for one in own])
        if (kept := np.asarray(converged.all(0))).sum() < 2:
            raise DataError("In next to no draw did every group converge. Merge small groups, or try a simpler model.")
        params, ratios, status = envelopment.over([one.draws.to_numpy()[kept] for one in own])
        scores = np.hstack([drawn_scores(one)[kept[flags]] for one, flags in zip(own, converged, strict=True)])
        used = status <= Status.BOUNDARY
        self._envelopment, self._params = envelopment, params[used]
        self._scores = dict(zip(_SCORES, (scores[used], ratios[used], (scores * ratios)[used]), strict=True))
        self.failed: int = draws - int(used.sum())
        """How many draws are left out."""
        if self.failed:
            warn(f"{self.failed:,} of {count(draws, 'draw')} failed. Intervals from the others may be too narrow.")

    def __repr__(self) -> str:
        return f"Bootstrap of a metafrontier with {count(len(self._params), 'draw')}\n{self.tidy()}"

    def tidy(self, *, level: float = 0.95) -> pd.DataFrame:
        """A row per parameter of the metafrontier: its `estimate`, `std_error`, `lower` and `upper`.

        Parameters
        ----------
        level : float
            The coverage of the intervals.

        Returns
        -------
        DataFrame
        """
        (lower, upper), rows = _percentiles(self._params, level), self._envelopment
        columns = {"estimate": rows.params, "std_error": self._params.std(0, ddof=1), "lower": lower, "upper": upper}
        return pd.DataFrame(columns, rows.names)

    def efficiency(self, *, level: float = 0.95) -> pd.DataFrame:
        """`Metafrontier.efficiency`, with limits for each score in columns that end in `_lower` and `_upper`.

        Parameters
        ----------
        level : float
            The coverage of the intervals.

        Returns
        -------
        DataFrame
        """
        return self._envelopment.table(_with_limits(self._envelopment.scores, self._scores, level))

    def groups(self, *, level: float = 0.95) -> pd.DataFrame:
        """The same for `Metafrontier.groups`.

        Parameters
        ----------
        level : float
            The coverage of the intervals.

        Returns
        -------
        DataFrame
        """
        rows = self._envelopment
        estimates, draws = ({name: rows.means(one[name]) for name in _SCORES} for one in (rows.scores, self._scores))
        return rows.by_group(_with_limits(estimates, draws, level))


def _percentiles(draws: np.ndarray, level: float) -> np.ndarray:
    return np.asarray(np.quantile(draws, [(1 - checked_level(level)) / 2, (1 + level) / 2], axis=0))


def _with_limits(estimates: dict[str, np.ndarray], draws: dict[str, np.ndarray], level: float) -> dict[str, np.ndarray]:
    """They hold the estimate, which for a ratio of 1 the draws alone need not."""
    columns: dict[str, np.ndarray] = {}
    for name, values in estimates.items():
        lower, upper = _percentiles(draws[name], level)
        columns |= {
            name: values,
            f"{name}_lower": np.minimum(lower, values),
            f"{name}_upper": np.maximum(upper, values),
        }
    return columns


def _doubts(rows: _Envelopment) -> list[str]:
    if rows.method != "stochastic" or not (rows.ratios == 1).all():
        return []
    return [
        "The groups' frontiers are not skewed away from the metafrontier, so all their differences count as noise and "
        "every technology ratio is 1. Use method='lp'."
    ]


def metafrontier(grouped: GroupedResults, method: Envelope = "lp") -> Metafrontier:
    """Lay one frontier over those of a fit with `by=`, so that scores can be compared between groups.

    A row's technology ratio is its group's frontier over the metafrontier, or for costs the reverse.

    Parameters
    ----------
    grouped : GroupedResults
        Of a model with one frontier a group and absolute scores, such as "sfa" or "bc92". A group that did not converge
        is left out, with a warning.
    method : {"lp", "qp", "stochastic"}
        "lp" minimises the summed gap above every row's own frontier, and "qp" its square. "stochastic" fits a
        half-normal frontier to the groups' fitted values.

    Returns
    -------
    Metafrontier

    Examples
    --------
    >>> import torchfrontier as tfr
    >>> farms = tfr.datasets.load("rice_farms")
    >>> formula = "log(goutput) ~ log(size) + log(totlabor)"
    >>> villages = tfr.fit(formula, farms, entity="id", time="season", model="cols", by="region")
    >>> tfr.metafrontier(villages).efficiency().columns.tolist()[-3:]
    ['efficiency', 'technology_ratio', 'meta_efficiency']
    """
    method = checked("method", method, Envelope)
    if not isinstance(grouped, GroupedResults):
        raise SpecificationError(f"metafrontier takes the results of fit(…, by=…), not {type(grouped).__name__}.")
    first = next(iter(grouped.values())).member
    model = first.fit.estimator
    if model.info.benchmark == "best_firm" or not first.layout.intercept or isinstance(model, MixesFrontiers):
        raise SpecificationError(
            f"{model.name} does not give a group one frontier with a height of its own. Use a model such as sfa, bc92 "
            "or tre."
        )
    results = {label: result for label, result in grouped.items() if result.converged}
    if len(results) < 2:
        raise DataError("A metafrontier needs two groups whose fits converged. See each one's status and message.")
    if missing := [show(label) for label in grouped if label not in results]:
        warn(
            f"The metafrontier leaves out {grouped.by} {', '.join(missing[:5])}: "
            f"{count(len(missing), 'fit')} did not converge."
        )
    envelopment = _Envelopment(grouped.by, results, method)
    if not (status := Status(int(envelopment.status[0]))).converged:
        raise DataError(f"The metafrontier ended with the status '{status}'. Try another method, or fewer terms.")
    for doubt in _doubts(envelopment):
        warn(doubt)
    return Metafrontier(envelopment)
