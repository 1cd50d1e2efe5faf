"""Checks of whether a fit's scores can be believed. Each message says what a finding means for them, and what to try.

A warning needs both firm evidence and a size that matters, so that a correct model seldom gets one.
"""

import math
import re
from collections.abc import Hashable, Mapping
from contextlib import suppress
from typing import Any, Literal, NamedTuple, cast

import numpy as np
import pandas as pd
import torch
from scipy import special

from torchfrontier.analysis.regularity import expected_signs
from torchfrontier.core.errors import FrontierError, count, shorten
from torchfrontier.core.fit import Fit, hypotheses_of
from torchfrontier.core.info import absorbs_levels
from torchfrontier.core.numerics.batching import detach, inserted
from torchfrontier.core.panel import Panel, tensors_of
from torchfrontier.core.status import Status
from torchfrontier.data.rows import plain
from torchfrontier.data.technology import Technology, scaled_variables
from torchfrontier.data.translog import quoted
from torchfrontier.results.base import FrontierTables, said
from torchfrontier.results.evidence import Evidence
from torchfrontier.results.hypotheses import MemberTests
from torchfrontier.results.member import Member
from torchfrontier.results.outliers import standing_out
from torchfrontier.results.technology import elasticities, regularity, technology_of

_SURE = 0.001
"""The p-value of firm evidence."""
_TRACKS_SIZE = 0.6
_PLAUSIBLE_RETURNS = (0.7, 1.4)
_LARGE_DEVIATION = 0.25
_SCORES_MOVED = 0.02


class Finding(NamedTuple):
    level: Literal["ok", "note", "warning"]
    value: float
    message: str


def _graded(value: float, message: str, otherwise: str, *, warning: Any = False, note: Any = False) -> Finding:
    return Finding(
        "warning" if warning else "note" if note else "ok", float(value), message if warning or note else otherwise
    )


def _beside_the_point(reason: str) -> Finding:
    return Finding("ok", math.nan, f"Not checked: {reason}.")


def checks(result: FrontierTables) -> dict[str, Finding]:
    member = result.member
    if "checks" not in member.kept:
        found = {"boundary": _boundary(result)}
        if member.estimated:
            found = {
                "size": (size := size_check(member)),
                "within_between": _within_between(member, size),
                "returns_to_scale": _returns_to_scale(member),
                "elasticities": _elasticities(member),
                "outliers": _outliers(member),
                "level": _level(member),
                **found,
                "skew": _skew(member),
                "best_firm": _best_firm(member),
                "trend": _trend(member),
            }
        member.kept["checks"] = found
    kept: dict[str, Finding] = member.kept["checks"]
    return kept


def cautions(result: FrontierTables) -> dict[str, str]:
    """The messages at warning level, by check."""
    return {name: check.message for name, check in checks(result).items() if check.level == "warning"}


def leading_cautions(result: FrontierTables) -> tuple[str, ...]:
    """For a summary, whose notes explain the status."""
    status = f"The fit ended with the status '{result.status}', which the notes explain."
    return tuple(status if name == "boundary" else message for name, message in cautions(result).items())


def tallied_cautions(results: Mapping[Hashable, FrontierTables], by: Hashable) -> tuple[str, ...]:
    """One for each check that some group fails."""
    failing: dict[str, list[tuple[Hashable, str]]] = {}
    for label, result in results.items():
        for name, message in cautions(result).items():
            failing.setdefault(name, []).append((label, message))
    return tuple(
        f"The check {name} warns in {len(groups):,} of {count(len(results), 'group')}. For {by} "
        f"{plain(groups[0][0])}: {groups[0][1]}"
        for name, groups in failing.items()
    )


def ruled_by_size(member: Member) -> str:
    """What a fit must say at once: its scores are low, and fall with size, which explains 3/4 of their variance.

    Efficient firms may well grow, so the opposite sign waits for the summary.
    """
    if not member.status.converged or member.estimator.info.benchmark != "best_firm":
        return ""
    if member.by_row(member.fit.efficiency).mean() >= 0.5:
        return ""
    check = size_check(member)
    return check.message if check.level == "warning" and check.value < -math.sqrt(0.75) else ""


def _two_sided(statistic: Any, dof: Any) -> Any:
    return 2 * special.stdtr(max(dof, 1), -np.abs(statistic))


def _means_option(member: Member) -> str:
    """A `correlated=` to try: the outputs or inputs that scale is measured by, or else the formula's terms."""
    technology, design = technology_of(member), member.group.design
    if technology is None:
        factors = member.formula.factors.items()
        terms = [text for text, factor in factors if text in design.names and member.keys.time not in factor.columns]
    else:
        terms = [f"log({quoted(name)})" for name in scaled_variables(technology)]
    return f"correlated='~ {shorten(' + '.join(terms[:6]), 120) or '…'}'"


def size_check(member: Member) -> Finding:
    evidence, index = Evidence.of(member)
    r, firms = (float(part[index]) for part in evidence.size)
    if math.isnan(r) or firms < 4:
        return _beside_the_point("there are too few firms, or their sizes or their scores do not differ")
    pvalue = _two_sided(r * math.sqrt((firms - 2) / max(1 - r * r, 1e-12)), firms - 2)
    message = (
        f"Scores track size: their correlation with it is {r:.2f}, so {'large' if r < 0 else 'small'} firms look "
        "inefficient. That is usually a frontier whose slopes miss part of what size explains, and the gaps are then "
        f"overstated. Put firms' means in the frontier, with {_means_option(member)} or the terms that measure size, "
        "or compare with sfa or tre."
    )
    fine = f"The scores' correlation with size is {r:.2f}."
    return _graded(
        r, message, fine, warning=abs(r) >= _TRACKS_SIZE and pvalue < _SURE, note=abs(r) >= 0.3 and pvalue < 0.05
    )


def _within_between(member: Member, size: Finding) -> Finding:
    if member.estimator.info.within and member.estimator.info.benchmark == "frontier":
        return _beside_the_point("differences between firms go into their constants, and not into the scores")
    evidence, index = Evidence.of(member)
    within, between, statistic, moved, dof = (part[index] for part in evidence.slopes_and_trend[0])
    if np.isnan(statistic).all() or dof < 2:
        return _beside_the_point("no term varies both within and between firms, beside the means in the frontier")
    pvalues = _two_sided(np.nan_to_num(statistic), dof) * np.isfinite(statistic).sum()
    worst = int(
        np.nanargmax(np.where((pvalues < _SURE) & (moved >= 0.5), 1e3 + moved, np.minimum(np.abs(statistic), 1e2)))
    )
    absorbed = absorbs_levels(member.estimator.info)
    meaning = (
        "This model's slopes rest on the first kind of variation, and it counts the difference as inefficiency. "
        "Slopes within firms are too flat if inputs adjust slowly or are measured with error."
        if absorbed
        else "This model takes them to be equal, so its slopes are a blend, and the scores hold what that misses."
    )
    message = (
        f"The slope of {member.group.design.names[worst]} is {within[worst]:.3g} within firms and {between[worst]:.3g} "
        f"between them. {meaning} Try {_means_option(member)}."
    )
    # Effects that go with the regressors are what a within model is for, so there it takes the sign of size too.
    serious = pvalues[worst] < _SURE and moved[worst] >= 0.5 and (not absorbed or size.level == "warning")
    fine = "Slopes within and between firms agree."
    return _graded(statistic[worst], message, fine, warning=serious, note=pvalues[worst] < 0.01)


def _logged_slopes(member: Member) -> np.ndarray | None:
    """The places of a production formula's terms that are logs of single columns, if it has no products of those."""
    names = member.group.design.names
    logged = [bool(re.fullmatch(r"log\(([\w.]+|`[^`]+`)\)", name)) for name in names]
    others = [name for name, flag in zip(names, logged, strict=True) if not flag and not name.startswith("mean:")]
    if member.estimator.cost or not any(logged) or any("log" in name for name in others):
        return None
    return np.flatnonzero([False] * member.layout.intercept + logged)


_NO_ROLES = "a formula does not say which terms are inputs, outputs or prices, as a Technology does"


def _returns_to_scale(member: Member) -> Finding:
    (least, most), technology = _PLAUSIBLE_RETURNS, technology_of(member)
    if technology is not None:
        value, _, lower, upper = elasticities(member, "mean", False, 0.99).loc["returns_to_scale"].to_numpy()
        said, clear = f"Returns to scale are {value:.2f} at the mean", upper < least or lower > most
    elif (logged := _logged_slopes(member)) is not None:
        value = member.of(member.fit.params)[logged].sum()
        said, clear = f"The slopes of the logged terms, which may be returns to scale, sum to {value:.2f}", False
    else:
        return _beside_the_point(_NO_ROLES)
    message = (
        f"{said}. A frontier like that puts much of a firm's size into its score. If the slopes come from changes "
        f"within firms, they are short-run ones: try {_means_option(member)}. If a control such as the length of a "
        "network grows with scale, name it in a Technology's scale_controls."
    )
    if member.group.design.means:
        message, clear = (
            f"{said} within firms. The firms' means carry the rest of what size explains, so the scores do not.",
            False,
        )
    return _graded(value, message, f"{said}.", warning=clear, note=not least <= value <= most)


def _elasticities(member: Member) -> Finding:
    remedy = "Scores then reward using more or producing less. Drop or merge collinear terms, or try a simpler form."
    if technology_of(member) is None:
        if (logged := _logged_slopes(member)) is None:
            return _beside_the_point(_NO_ROLES)
        slopes = member.of(member.fit.params)[logged]
        message = (
            f"The slope of {member.name_list[logged[slopes.argmin()]]} is {slopes.min():.2g}. If it is an input: "
            f"{remedy}"
        )
        return _graded((slopes < 0).mean(), message, "No logged term has a negative slope.", note=slopes.min() < 0)
    table, signs = (
        elasticities(member, "mean", False, 1 - _SURE),
        expected_signs(cast(Technology, technology_of(member))),
    )
    table = table.loc[list(signs)].mul(pd.Series(signs), axis=0)
    wrong, share = table[table["estimate"] < -1e-9], 1 - regularity(member, "rows", False)["monotone"].mean()
    found = (
        f"The elasticity of {', '.join(wrong.index)} has the wrong sign at the mean"
        if len(wrong)
        else "Some elasticity has the wrong sign"
    )
    message = f"{found}, and the frontier is not monotone in {share:.0%} of the rows. {remedy}"
    clear = (wrong[["lower", "upper"]].max(axis=1, skipna=False) < 0).any()
    fine = f"The frontier is monotone in {1 - share:.0%} of the rows."
    return _graded(share, message, fine, warning=clear, note=len(wrong) or share > 0.1)


def _outliers(member: Member) -> Finding:
    found, rows = standing_out(member)
    fine = "No row stands out from its firm's others."
    if not len(rows):
        return Finding("ok", float(np.abs(found.z).max()), fine)
    gross = rows[(np.abs(found.z) > found.limit)[rows] & (np.abs(found.deviation[rows]) > _LARGE_DEVIATION)]
    worst = (gross if len(gross) else rows)[:1]
    message = (
        f"{'One row stands out. In it' if len(rows) == 1 else f'{len(rows):,} rows stand out. In the worst'}, "
        f"{member.keys.examples(member.group.rows[worst])}, the response is {abs(found.deviation[worst[0]]):.2f} "
        f"{'above' if found.z[worst[0]] > 0 else 'below'} what the firm's other rows suggest, which is "
        f"{abs(found.z[worst[0]]):.0f} standard deviations. One mistyped number can move the frontier, and with it "
        "every score. Check the rows in outliers()."
    )
    return _graded(abs(found.z[worst[0]]), message, fine, warning=len(gross), note=True)


def _level(member: Member) -> Finding:
    fit, scores = member.fit, member.by_row(member.fit.efficiency)
    if member.estimator.info.benchmark != "frontier":
        message = (
            f"The mean score is {scores.mean():.2f}. Scores are relative to the single best firm, whose luck or "
            "special circumstances lower all the others. Use a quantile as the benchmark of targets(), or trim=."
        )
        return _graded(scores.mean(), message, "Scores are relative to the best firm.", note=scores.mean() < 0.6)
    if not (member.layout.intercept and member.status.converged and (scores < 1).any()):
        return _beside_the_point("the fit gives no error for the frontier's height")
    terms, gap = np.r_[1.0, member.group.design.x.mean(0)], -np.log(scores).mean()
    # The frontier also moves with the sample's mean noise and heterogeneity, which leaves the scores alone.
    group, residual = (
        member.group,
        member.group.design.y - member.of(fit.params)[0] - member.group.design.x @ member.of(fit.beta),
    )
    rest = np.bincount(group.firm, residual - member.by_row(fit.effect)) / len(scores)
    error = math.sqrt(max(terms @ member.of(fit.cov)[: len(terms), : len(terms)] @ terms - rest @ rest, 0.0))
    said = f"The frontier's height has a standard error of {error:.2g}, beside a mean distance from it of {gap:.2g}"
    message = (
        f"{said}. So the level of all scores is weakly identified, though their order may be sound. Use a quantile as "
        "the benchmark of targets(), the intervals of bootstrap(), or a simpler distribution."
    )
    return _graded(error, message, f"{said}.", warning=error > 0.25, note=error > min(max(0.02, gap / 4), 0.1))


def _boundary(result: FrontierTables) -> Finding:
    member = result.member
    serious = not result.converged or any(parameter.suspect_at_zero for parameter in member.at_zero)
    message = f"The fit ended with the status '{result.status}'. {' '.join(said(result, 'status'))}"
    fine = "The optimum is in the interior."
    return _graded(len(member.at_zero), message, fine, warning=serious, note=result.status != Status.CONVERGED)


def _skew(member: Member) -> Finding:
    if member.estimator.info.benchmark != "frontier":
        return _beside_the_point("this model does not tell inefficiency from noise by its skew")
    evidence, index = Evidence.of(member)
    statistic = float(evidence.skewness[index])
    if (
        (own := hypotheses_of(member.fit.estimator).get("skewness"))
        and "within" in own.null
        and (test := MemberTests(member, {}).get("skewness")) is not None
    ):
        statistic = test.statistic
    message = (
        f"The least-squares residuals are skewed away from inefficiency (z = {statistic:.1f}), so the model has little "
        "to find it by, and scores near 1 do not show that firms are efficient. Check that cost= matches the frontier, "
        "look at outliers(), or use a relative model."
    )
    fine = "The residuals are skewed toward inefficiency."
    return _graded(statistic, message, fine, warning=statistic > 3, note=statistic > 0)


def _best_firm(member: Member) -> Finding:
    group = member.group
    if member.estimator.info.benchmark != "best_firm" or member.fit.panel.y.shape[-1] < 2:
        return _beside_the_point("scores are not relative to each period's best firm")
    evidence, index = Evidence.of(member)
    step, relative, firm, period, leaves = (part[index] for part in evidence.leader)
    scores = member.by_row(member.fit.efficiency)
    fine = "No best firm enters or leaves with much of a lead."
    if not step > _SCORES_MOVED:
        return Finding("ok", float(step), fine)
    where = member.keys.examples(group.rows[(group.firm == firm) & (group.calendar.period == period)])
    constant = np.ptp(scores - scores[group.first_rows][group.firm]) < 1e-9
    meaning = (
        "It is the benchmark also where it is absent"
        if constant
        else "All other scores jump by that for no reason of their own"
    )
    message = (
        f"The best firm {'leaves after' if leaves else 'enters at'} {where}, with a lead of {step:.2f} in logs. "
        f"{meaning}. Do not read that as a change in efficiency: fit with trim=, or without that firm."
    )
    return _graded(step, message, fine, warning=step > 0.1 and relative > 1.6 and group.firms >= 8, note=True)


def _trend(member: Member) -> Finding:
    evidence, index = Evidence.of(member)
    statistic, fine = float(evidence.slopes_and_trend[1][index]), "A time trend would add nothing."
    if math.isnan(statistic):
        return _beside_the_point("the frontier has terms in time, or there is one period")
    if _two_sided(statistic, member.group.firms - 1) >= _SURE or (trended := _with_trend(member)) is None:
        return Finding("ok", 0.0, fine)
    place = member.layout.slopes.stop - member.group.design.means
    rate, error = float(trended.params[0, place]), float(trended.std_errors[0, place])
    gain = float(trended.loglik[0]) - float(member.of(member.fit.loglik))
    if (
        member.estimator.info.criterion not in ("ml", "ls")
        or member.sampling.weights is not None
        or not math.isfinite(gain)
    ):
        gain = (rate / error) ** 2 / 2 if error else math.inf
    moved = float((trended.efficiency - member.own_cells(member.fit.efficiency)).abs().nanmean())
    message = (
        f"A trend of {rate:.2%} a period would raise the log-likelihood by {gain:.1f}, and move scores by {moved:.2f} "
        "on average. Without it, technical change or inflation passes for a change in efficiency, or bends the slopes. "
        "Add the time column to the formula, or a trend to the Technology."
    )
    return _graded(gain, message, fine, warning=gain > 5.4 and moved > _SCORES_MOVED, note=gain > 3.3)


def _with_trend(member: Member) -> Fit | None:
    """None if the model follows time already, or finds no optimum that way."""
    panel, place = member.panel, member.layout.k - member.group.design.means
    time = torch.arange(panel.y.shape[-1]).to(panel.y).expand_as(panel.y)[..., None]
    tensors = detach(tensors_of(panel) | {"x": inserted(panel.x, place, time, -1)})
    with torch.no_grad(), suppress(FrontierError):
        fit: Fit = member.fit.estimator.fit(Panel(**tensors))
        names = member.group.design.names
        comparable = fit.likelihood_of(0, [*names[:place], "", *names[place:]]) == member.likelihood_of
        return fit if fit.converged[0] and comparable else None
    return None
