"""The columns of `torchfrontier.dea` beyond the score. Each has a value for every row of the table."""

import numpy as np

from torchfrontier.analysis.dea.benchmarking import Benchmarking, Benchmarks
from torchfrontier.analysis.dea.hull import Returns
from torchfrontier.analysis.dea.measures import Side, scaled, snapped

Results = dict[str, np.ndarray]


def of_scale(study: Benchmarking, efficiency: np.ndarray) -> Results:
    """Scale efficiency, and the returns at the firm's own size (Färe, Grosskopf and Lovell 1985)."""
    options, columns = study.options, {}
    if options.rts != "vrs" and not options.returns_to_scale:
        return {}

    def under(rts: Returns) -> np.ndarray:
        return efficiency if rts == options.rts and not options.super_efficiency else study.efficiency_under(rts)

    variable = under("vrs")
    scale = snapped(under("crs") / variable)
    if options.rts == "vrs":
        columns["scale_efficiency"] = scale
    if options.returns_to_scale:
        kinds = np.where(snapped(under("nirs") / variable) == 1, "decreasing", "increasing").astype(object)
        kinds[scale == 1], kinds[np.isnan(scale)] = "constant", None
        columns["returns_to_scale"] = kinds
    return columns


def at_prices(study: Benchmarking, efficiency: np.ndarray) -> Results:
    """Cost, revenue and profit efficiency, as far as there are prices."""
    books, options, roles = study.books, study.options, study.books.headings.roles
    columns: Results = {}
    values = books.prices * books.quantities
    cost, revenue = values[:, roles.inputs].sum(1), values[:, roles.outputs].sum(1)
    costed, sold = (bool((total > 0).any()) for total in (cost, revenue))

    def radial(side: Side) -> np.ndarray:
        return efficiency if (options.measure, options.side) == ("radial", side) else study.radial(side)

    if costed:
        share = snapped(-study.best_value(scaled(roles, "input")) / cost)
        columns |= {"cost_efficiency": share, "allocative_efficiency": snapped(share / radial("input"))}
    if sold:
        share = snapped(_share(revenue, study.best_value(scaled(roles, "output"))))
        columns |= {"revenue_efficiency": share, "revenue_allocative_efficiency": snapped(share / radial("output"))}
    if costed and sold and has_greatest_profit(study):
        gap = study.best_value(roles.inputs | roles.outputs) - (revenue - cost)
        gap[snapped(1 + gap / (revenue + cost)) == 1] = 0.0
        columns["profit_efficiency"] = _share(revenue - cost, revenue - cost + gap)
        columns |= {"profit_gap": gap, "nerlovian_inefficiency": gap / (revenue + cost)}
    return columns


def has_greatest_profit(study: Benchmarking) -> bool:
    """Where a firm can grow without end, so can any profit."""
    roles = study.books.headings.roles
    return study.options.rts not in ("crs", "ndrs") or bool((roles.fixed | roles.bad).any())


def of_targets(study: Benchmarking, found: Benchmarks) -> Results:
    return _by_quantity(study, "slack", found.slack) | _by_quantity(study, "target", found.target)


def of_shadow_prices(study: Benchmarking, found: Benchmarks) -> Results:
    return _by_quantity(study, "shadow_price", found.mix.prices + 0.0) | {"shadow_profit": found.mix.profit + 0.0}


def _by_quantity(study: Benchmarking, kind: str, values: np.ndarray) -> Results:
    return {f"{kind}:{name}": column for name, column in zip(study.books.headings.names, values.T, strict=True)}


def _share(part: np.ndarray, whole: np.ndarray) -> np.ndarray:
    return np.asarray(part / np.where(whole > 0, whole, np.nan))
