"""The checks that come before a dynamic frontier: `lagged_inputs_test`, `unit_root_test` and `attrition_test`."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Annotated, Literal

import numpy as np
import pandas as pd
import torch

from torchfrontier.analysis.unit_root import Trend, dickey_fuller, fewest_periods, fisher
from torchfrontier.analysis.within_checks import attrition, autocorrelation, complete_firms, lagged_inputs
from torchfrontier.core.errors import DataError, SpecificationError, count, warn
from torchfrontier.core.inference.hypotheses import TestResult
from torchfrontier.core.options import Between, Seed, checked
from torchfrontier.core.panel import Panel, usable_device
from torchfrontier.core.random import Random
from torchfrontier.core.terms import Regressors, Terms
from torchfrontier.data.formula import Formula
from torchfrontier.data.frames import AnyFrame
from torchfrontier.data.groups import Group, split, to_panel
from torchfrontier.data.quantities import warn_of_missing
from torchfrontier.data.rows import Table, show
from torchfrontier.models.linear.model import FixedEffects
from torchfrontier.results.hypotheses import HypothesisTest

_FIRMS_NAMED = 3


@dataclass(frozen=True)
class UnitRootTest(HypothesisTest):
    """The Fisher test. `firms` has each firm's Dickey–Fuller `statistic`, its `pvalue`, and the `rows` behind it."""

    firms: pd.DataFrame = field(repr=False, compare=False)


def lagged_inputs_test(
    formula: str,
    data: AnyFrame,
    *,
    entity: Hashable | None = None,
    time: Hashable | None = None,
    inputs: str | None = None,
    trend: bool = True,
    cov_lags: int = 4,
) -> HypothesisTest:
    """The Wald test that last period's inputs add nothing to the fixed-effects regression, with Newey–West errors.

    A rejection says that inputs are not strictly exogenous, as when they respond to past inefficiency. `fe` is then
    biased, and `ags` is not.

    Parameters
    ----------
    formula : str
        The frontier, as in `torchfrontier.fit`.
    data : DataFrame
        A row for each firm and period.
    entity : label, optional
        The column that names the firm. An (entity, time) MultiIndex serves in its place.
    time : label, optional
        The column that names the period, as in `torchfrontier.fit`.
    inputs : str, optional
        The terms whose lags are added, such as "~ log(labour) + log(fuel)"; by default all. A lag that is redundant, as
        that of a seasonal dummy is, is dropped.
    trend : bool
        Whether the regression has a linear trend beside the formula's terms.
    cov_lags : int
        How many periods the Newey–West errors look back.

    Returns
    -------
    HypothesisTest

    Examples
    --------
    >>> import torchfrontier as tfr
    >>> states = tfr.datasets.load("us_states")
    >>> test = tfr.lagged_inputs_test("log(gsp) ~ log(pc) + log(emp)", states, entity="state", time="year")
    >>> test.df, test.pvalue < 0.05
    (2, True)
    """
    trend, cov_lags = checked("trend", trend, bool), checked("cov_lags", cov_lags, Annotated[int, Between(0, 10_000)])
    options = {} if inputs is None else {"inputs": (checked("inputs", inputs, Regressors), "x")}
    _, group, panel = _read(Formula.parse(formula).with_options(options), data, entity, time)
    columns = range(panel.x.shape[-1]) if inputs is None else Terms.of(group.design.options["inputs"], "x").columns
    if not columns:
        raise SpecificationError("There is no input to lag. Name one in the formula, and in inputs if that is given.")
    return _labelled(
        lagged_inputs(panel, columns, trend=trend, cov_lags=cov_lags),
        "lagged inputs do not explain the response",
        "Either too few rows follow an observed period, the regression fits exactly, or the lags are collinear with "
        "its terms. Add periods, or name inputs that vary within firms.",
    )


def attrition_test(
    formula: str,
    data: AnyFrame,
    *,
    entity: Hashable | None = None,
    time: Hashable | None = None,
    trend: bool = True,
    cov_type: Literal["hessian", "robust", "cluster", "newey_west"] | None = None,
    cov_lags: int | None = None,
) -> HypothesisTest:
    """The test of Verbeek and Nijman (1992) that firms do not enter or leave in a way that biases fixed effects.

    It compares the slopes from the firms that are observed in every period with those from all firms.

    Parameters
    ----------
    formula : str
        The frontier, as in `torchfrontier.fit`.
    data : DataFrame
        A row for each firm and period.
    entity : label, optional
        The column that names the firm. An (entity, time) MultiIndex serves in its place.
    time : label, optional
        The column that names the period, as in `torchfrontier.fit`.
    trend : bool
        Whether the regression has a linear trend beside the formula's terms.
    cov_type, cov_lags : {"hessian", "robust", "cluster", "newey_west"}, optional
        As for `fe`, where "hessian" gives Hausman's classical form. The default allows for autocorrelation: by
        clustering if firms are many, and otherwise by the error process of `ags`.

    Returns
    -------
    HypothesisTest

    Examples
    --------
    >>> import torchfrontier as tfr
    >>> states = tfr.datasets.load("us_states")
    >>> some = states[(states["state"] > "G") | (states["year"] < 1982)]
    >>> test = tfr.attrition_test("log(gsp) ~ log(pc) + log(emp)", some, entity="state", time="year")
    >>> test.df
    3
    """
    cov_type = checked("cov_type", cov_type, Literal["hessian", "robust", "cluster", "newey_west"] | None)
    trend = checked("trend", trend, bool)
    cov_lags = FixedEffects(cov_type=cov_type or "hessian", cov_lags=cov_lags).cov_lags
    _, group, panel = _read(Formula.parse(formula), data, entity, time)
    complete = int(complete_firms(panel.mask).sum())
    if complete == group.firms:
        raise DataError("The panel is balanced, so there is no attrition to test. Pass the firms that left as well.")
    if complete == 0:
        raise DataError("No firm is observed in every period. Keep a span of periods over which some firms are.")
    outcome = _labelled(
        attrition(panel, trend=trend, cov_type=cov_type, cov_lags=cov_lags),
        "attrition is not selective",
        f"Of {count(group.firms, 'firm')}, {complete:,} are complete. Every term must vary within those, and some term "
        "within the others; cov_type='cluster' also needs more firms than terms. Drop terms, or change cov_type.",
    )
    correlation, pairs = map(float, autocorrelation(panel, trend=trend))
    if cov_type in ("hessian", "robust") and correlation > 0.1 and correlation * pairs**0.5 > 3:
        warn(
            f"The residuals have an autocorrelation of {correlation:.2f}, so this form of the test rejects too often. "
            "Leave cov_type out, and the test allows for it."
        )
    return outcome


def unit_root_test(
    variable: str,
    data: AnyFrame,
    *,
    entity: Hashable | None = None,
    time: Hashable | None = None,
    lags: int = 4,
    trend: Trend = "linear",
    draws: int = 10_000,
    seed: int = 0,
    device: torch.device | str | None = None,
) -> UnitRootTest:
    """The Fisher test of Maddala and Wu (1999) that every firm's series has a unit root.

    Parameters
    ----------
    variable : str
        A column, or an expression such as "log(output)".
    data : DataFrame
        A row for each firm and period.
    entity : label, optional
        The column that names the firm. An (entity, time) MultiIndex serves in its place.
    time : label, optional
        The column that names the period, as in `torchfrontier.fit`.
    lags : int
        The lagged differences in each firm's augmented Dickey–Fuller regression.
    trend : {"constant", "linear", "quadratic"}
        Its deterministic part: "constant", "linear" or "quadratic".
    draws : int
        The series that are simulated from each firm's fitted unit-root process, to give its p-value.
    seed : int
        Fixes the random draws.
    device : torch.device or str, optional
        Where to compute; the CPU by default.

    Returns
    -------
    UnitRootTest

    Examples
    --------
    >>> import torchfrontier as tfr
    >>> states = tfr.datasets.load("us_states")
    >>> len(tfr.unit_root_test("log(gsp)", states, entity="state", time="year", draws=200).firms)
    48
    """
    lags, trend = checked("lags", lags, Annotated[int, Between(0, 50)]), checked("trend", trend, Trend)
    draws, seed = checked("draws", draws, Annotated[int, Between(19, 10**7)]), checked("seed", seed, Seed)
    if not isinstance(variable, str) or "~" in variable:
        raise SpecificationError(f"variable must be one column or expression, such as 'log(output)', not {variable!r}.")
    table, group, panel = _read(Formula.parse(f"{variable} ~ 1"), data, entity, time)
    panel = panel.to(usable_device("cpu" if device is None else device))
    remedy = (
        f"A firm needs {fewest_periods(lags, trend)} periods in a row, or more if it has gaps, and a series that its "
        f"lags do not fit exactly. Add periods{', or lower lags' if lags else ''}."
    )
    if group.calendar.length <= lags + 1:
        raise DataError(f"There are only {count(group.calendar.length, 'period')}. {remedy}")
    random = Random(seed, "unit root", device=panel.device, portable=True)
    tests = dickey_fuller(panel.y[0], panel.mask[0], lags=lags, trend=trend, draws=draws, random=random)
    outcome = _labelled(fisher(tests.pvalue[None]), f"every firm's {variable} has a unit root", remedy)

    names = table.column(table.entity).iloc[group.rows[group.first_rows]]
    columns = pd.DataFrame({name: values.cpu().numpy() for name, values in tests._asdict().items()})
    if len(left_out := names[columns["pvalue"].isna().to_numpy()]):
        named = ", ".join(map(show, left_out.iloc[:_FIRMS_NAMED])) + (", …" if len(left_out) > _FIRMS_NAMED else "")
        warn(f"The test leaves out {count(len(left_out), 'firm')} ({named}). {remedy}")
    firms = pd.concat([names.reset_index(drop=True), columns], axis=1)
    return UnitRootTest(outcome.statistic, outcome.df, outcome.pvalue, outcome.null, firms)


def _read(formula: Formula, data: AnyFrame, entity: Hashable, time: Hashable) -> tuple[Table, Group, Panel]:
    table = Table.of(data, entity, time, None)
    (group,) = split(table, formula)
    if group.calendar.length < 2:
        raise DataError("The test needs a panel of several periods. Name the column that holds them with time=.")
    warn_of_missing(table, formula.columns)
    return table, group, to_panel([group])


def _labelled(outcomes: TestResult, null: str, otherwise: str) -> HypothesisTest:
    statistic, df, pvalue = map(float, outcomes)
    if np.isnan(pvalue):
        raise DataError(f"The test cannot be made on these data. {otherwise}")
    return HypothesisTest(statistic, int(df), pvalue, null)
