"""What a fitted technology says, as labelled tables."""

from contextlib import suppress
from typing import Literal

import numpy as np
import pandas as pd
from scipy import special

from torchfrontier.analysis.elasticities import Surface, constant_returns_everywhere, estimates
from torchfrontier.analysis.growth import along_frontier, gain_of_best, gain_of_continuing
from torchfrontier.analysis.regularity import conditions
from torchfrontier.analysis.restrictions import Restrictions
from torchfrontier.core.errors import DataError, SpecificationError, warn
from torchfrontier.core.options import checked, checked_level
from torchfrontier.data.specification import TechnologyFormula
from torchfrontier.data.succession import Succession
from torchfrontier.data.technology import Technology, growing_variables, logged_variables, title_of
from torchfrontier.results.hypotheses import HypothesisTest, clusters_of, restriction_test
from torchfrontier.results.member import Member
from torchfrontier.results.output.summary import Block, number

At = Literal["rows", "mean", "median"]


def technology_of(member: Member) -> Technology | None:
    return member.formula.technology if isinstance(member.formula, TechnologyFormula) else None


def elasticities(member: Member, at: At, per_period: bool, level: float) -> pd.DataFrame:
    critical = special.stdtrit(member.dof, (1 + checked_level(level)) / 2)
    names, found = zip(*estimates(_evaluated(member, at, per_period, errors=True)), strict=True)
    if at == "rows":
        if per_period:
            raise SpecificationError("per_period=True needs a point in each period: pass at='mean' or at='median'.")
        columns: dict[str, np.ndarray] = {}
        for name, estimate in zip(names, found, strict=True):
            columns |= {name: estimate.value, f"{name}_se": estimate.error}
        if len(columns) < 2 * len(names):
            raise DataError(f"Two of the columns for {', '.join(names)} would have one name. Rename the variable.")
        return member.table(columns)
    value, error = (np.column_stack(parts).ravel() for parts in zip(*found, strict=True))
    index = pd.Index(names, name="quantity")
    columns = {
        "estimate": value,
        "std_error": error,
        "lower": value - critical * error,
        "upper": value + critical * error,
    }
    return pd.DataFrame(columns, pd.MultiIndex.from_product([_periods(member), index]) if per_period else index)


def regularity(member: Member, at: At, per_period: bool) -> pd.DataFrame:
    met = conditions(_evaluated(member, at, per_period))
    if not per_period:
        return member.table(met) if at == "rows" else pd.DataFrame(met, pd.Index([at], name="at"))
    table = pd.DataFrame(met).groupby(member.group.calendar.period).mean() if at == "rows" else pd.DataFrame(met)
    return table.set_axis(_periods(member))


def tfp_growth(member: Member) -> pd.DataFrame:
    surface, group = _surface(member), member.group
    member.keys.period_column("tfp_growth")
    succession = Succession.of(group)
    now, before = np.flatnonzero(succession.follows), succession.previous[succession.follows]
    trend, scale = along_frontier(surface, _formula(member).clocks(member.keys.time), now, before)
    if np.isnan(scale).any():
        where = member.keys.where(group.rows[now[np.isnan(scale)]])
        warn(f"A quantity changes from or to zero in {where}, where scale_effect and tfp_growth will be missing.")

    fit, slopes = member.fit, member.slopes_by_row()
    x, dated = (
        group.design.x - member.of(fit.frontier.origin),
        _formula(member).dated(group.design.names, member.keys.time),
    )
    effect, efficiency, common = map(
        member.by_row, (fit.effect, fit.efficiency, fit.frontier.time_effect.expand_as(fit.effect))
    )
    by_slopes = ((slopes[now] - slopes[before]) * (x[now] + x[before]) / 2).sum(1)
    by_controls = ((slopes[now] + slopes[before]) / 2 * (x[now] - x[before])) @ dated
    by_best = by_any = gain_of_best(surface.sign * effect, efficiency, group.calendar.period, now, before)
    if (info := fit.estimator.info).benchmark == "best_firm" and not fit.solution.first_release:
        by_best = gain_of_continuing(surface.sign * effect, group.calendar.period, now, before, info.trim)
    parts = {
        "technical_change": trend + by_best + surface.sign * (by_slopes + by_controls + common[now] - common[before]),
        "efficiency_change": np.log(efficiency[now] / efficiency[before]) + (by_any - by_best),
        "scale_effect": scale,
    }
    return member.table({"tfp_growth": np.sum(list(parts.values()), 0), **parts}, group.rows[now])


def technology_tests(member: Member) -> dict[str, HypothesisTest]:
    """Those of constant returns that the fit allows. Where slopes vary they are about the mean slopes."""
    technology, tests = technology_of(member), {}
    if technology is None or technology.constant_returns or not member.of(member.fit.converged):
        return {}
    mean = _evaluated(member, "mean", False, errors=True)
    rows, values = constant_returns_everywhere(mean.translog)
    with suppress(DataError):
        cov = np.einsum("s,skrl,r->kl", mean.weights[0], mean.cov, mean.weights[0])
        restrictions = Restrictions(rows @ mean.slopes[0] - values, rows)
        tests["constant_returns"] = restriction_test(
            restrictions, cov, "returns to scale are constant", clusters_of(member)
        )
    if rows[1:].any():
        with suppress(DataError):
            scaling = mean.direction(*growing_variables(technology))
            restrictions, cov = Restrictions(mean.slope(scaling) - 1, np.eye(1)), mean.error(scaling)[None] ** 2
            tests["constant_returns_at_mean"] = restriction_test(
                restrictions, cov, "returns to scale are 1 at the mean", clusters_of(member)
            )
    return tests


def describe(member: Member) -> list[tuple[str, str]]:
    """A summary's facts, in place of the formula."""
    if (technology := technology_of(member)) is None:
        return []
    form = "restricted translog" if technology.blocks else technology.form.replace("cobb_douglas", "Cobb–Douglas")
    features = [f"{form} {title_of(technology)}"]
    features += [f"{technology.trend.replace('_', '-')} trend"] if technology.trend != "none" else []
    features += ["constant returns imposed"] if technology.constant_returns else []
    scaling = {"geometric_mean": "over their geometric means", "minimum": "over their minima", "none": "as given"}
    variables = "quantities, prices and cost" if technology.total_cost else "quantities"
    response = f"{member.formula.response.text}, with {variables} {scaling[technology.normalise]}"
    return [("Technology", ", ".join(features)), ("Response", response)]


def summary_blocks(member: Member) -> list[Block]:
    if technology_of(member) is None or not member.of(member.fit.converged):
        return []
    table = elasticities(member, "mean", False, 0.95)
    rows = [[str(name), *map(number, values)] for name, *values in table.itertuples()]
    return [Block(["Elasticities at the mean", "Estimate", "Std. error", "2.5%", "97.5%"], rows)]


def normalisation(member: Member) -> "pd.Series[float]":
    formula = _formula(member)
    origins, logged = formula.origins(member.learnt), len(logged_variables(formula.technology))
    numbers = np.r_[np.exp(origins[:logged]), origins[logged:]]
    values = pd.Series(numbers, list(formula.translog.variables), name="normalisation").astype(float)
    return values.iloc[: -1 if formula.technology.trend == "none" else None]


def response_origin(member: Member) -> float:
    """What a normalisation has taken off the response."""
    if not isinstance(formula := member.formula, TechnologyFormula):
        return 0.0
    return float(formula.origins(member.learnt) @ formula.translog.response.weights)


def describe_normalisation(member: Member) -> list[tuple[str, str]]:
    """What the printed terms leave unsaid."""
    technology = technology_of(member)
    if technology is None or technology.normalise == "none" or not member.group.design.learnt or not member.estimated:
        return []
    logged, parts = logged_variables(technology), []
    for name, value in normalisation(member).items():
        parts.append(
            f"{name} / {value:.6g}" if name in logged else f"{name} {'-' if value >= 0 else '+'} {abs(value):.6g}"
        )
    counted = "" if technology.trend == "none" else ", where t counts periods from 1"
    return [("Normalised", f"in the response and in the technology's own terms, read {'; '.join(parts)}{counted}")]


def _formula(member: Member) -> TechnologyFormula:
    if not isinstance(member.formula, TechnologyFormula):
        raise SpecificationError(
            "A formula does not say which terms are inputs, outputs or prices. Fit a torchfrontier.Technology in its "
            "place, such as Technology(outputs='output', inputs=['capital', 'labour'])."
        )
    return member.formula


def _surface(member: Member, *, errors: bool = False) -> Surface:
    formula, points = _formula(member), member.group.design.points
    if points is None or not member.estimated:
        raise DataError("This group could not be fitted, so it has no technology to describe. See its message.")
    own = slice(len(formula.translog.names))
    slopes = member.slopes_by_row()[:, own]
    weights, cov = np.ones((len(slopes), 1)), np.full((1, own.stop, 1, own.stop), np.nan)
    if errors:
        mixing, covariance = member.fit.slope_sets
        if mixing.shape[-1] > 1 or (slopes == slopes[0]).all():
            weights = member.by_row(mixing.expand(*member.fit.panel.y.shape, -1))
            cov = member.of(covariance)[:, own, :, own]
    return Surface(formula.translog, points, slopes, weights, cov)


def _evaluated(member: Member, at: At, per_period: bool, *, errors: bool = False) -> Surface:
    at, surface = checked("at", at, At), _surface(member, errors=errors)
    if checked("per_period", per_period, bool):
        member.keys.period_column("per_period=True")
    return surface if at == "rows" else surface.at(at, member.group.calendar.period * per_period)


def _periods(member: Member) -> pd.Index:
    periods: pd.Index = pd.Index(member.period_keys[member.keys.time])
    return periods
