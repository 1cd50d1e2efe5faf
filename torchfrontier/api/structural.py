"""The structural model of dynamic efficiency: `fit_structural`, and `simulate_plants` for data that obey it."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from itertools import groupby
from typing import Annotated, Any, overload

import numpy as np
import pandas as pd
import torch

from torchfrontier.core.errors import SpecificationError, count, unknown, warn
from torchfrontier.core.options import Between, Seed, checked, option_types
from torchfrontier.core.panel import usable_device
from torchfrontier.core.random import Random
from torchfrontier.data.frames import AnyFrame
from torchfrontier.data.plants import Grids, Roles, prices_follow_time
from torchfrontier.data.quantities import Columns
from torchfrontier.data.rows import Table
from torchfrontier.models.als.selection import Count, Rule
from torchfrontier.models.structural.cost import Plants
from torchfrontier.models.structural.model import Structural
from torchfrontier.results.families.structural.member import Source, StructuralMember
from torchfrontier.results.families.structural.results import Rate, StructuralBatch, StructuralResults, reported_batch
from torchfrontier.results.systems import report_fit
from torchfrontier.simulation.drawing import in_runs
from torchfrontier.simulation.plants import PlantDesign, Simulated

_Size = Annotated[int, Between(1, 10**8)]


@overload
def fit_structural(data: AnyFrame, *, by: None = None, **arguments: Any) -> StructuralResults: ...
@overload
def fit_structural(data: AnyFrame, *, by: str | int, **arguments: Any) -> StructuralBatch: ...
def fit_structural(  # type: ignore[misc]
    data: AnyFrame,
    *,
    variable_cost: str,
    input_prices: Sequence[str],
    shares: Columns,
    output: str,
    capital: str,
    investment: str,
    depreciation: float,
    interest: float,
    entity: Hashable | None = None,
    time: Hashable | None = None,
    by: Hashable | None = None,
    factors: int | Sequence[int] | Rule = 1,
    instruments: Mapping[str, str] | None = None,
    complete_only: bool = False,
    device: torch.device | str | None = None,
    **options: Any,
) -> StructuralResults | StructuralBatch:
    """Fit variable cost, cost shares and the Euler equation for capital together (Emvalomatis 2009, eq. 5.3).

    Parameters
    ----------
    data : DataFrame
        A row for each firm and period.
    variable_cost, output, capital, investment : str
        Columns in levels. Investment is gross, and adds to the same period's capital. Both are in the unit of variable
        cost divided by the last price.
    input_prices, shares : list
        A column for each variable input. The last is the numeraire, whose share may be left out.
    depreciation, interest : float
        Rates for one period, such as 0.08 and 0.05.
    entity : label, optional
        The column that names the firm. An (entity, time) MultiIndex serves in its place.
    time : label, optional
        The column that names the period, as in `torchfrontier.fit`.
    by : label, optional
        A column whose groups are each fitted on their own, in one batch if they are of one size.
    factors : int or list or {"sargan", "bic"}
        The count in every equation; or one each for cost, every share but the last, and the Euler equation; or the rule
        that chooses them, "sargan" or "bic".
    instruments : dict, optional
        Formulas that replace the default instruments of "cost", "shares" or "euler". A constant is added.
    complete_only : bool
        Whether firms that lack a period are left out. Otherwise they are an error.
    device : torch.device or str, optional
        Where to compute; the CPU by default.
    **options : object
        `euler=True`: whether the Euler equation is fitted. Without it, ψ is computed as in §4.3.1.
        `time_effects="dummies"`: the cost function's δₜ is free. With "absorbed" it is part of the factors, as in the
        dissertation, and the estimates then depend on the unit of money and are biased by technical change.
        `instrument_periods="current"`: or "mean" or "all", as in `als`, for the cost and share equations.
        `collapse=False`: whether most moments are summed over the periods, for a panel with few firms.
        `max_factors=1`, `significance=0.05`, `penalty=0.5`: the grid's extent, the size of its tests, and α in eq.
        4.20. `cov_type="cluster"`: errors with Windmeijer's correction, or without it ("hessian").
        `max_iterations=500`: the most steps that the optimiser tries from each start.

    Returns
    -------
    StructuralResults or StructuralBatch
        The second under `by`.

    Examples
    --------
    >>> import torchfrontier as tfr
    >>> result = tfr.fit_structural(
    ...     tfr.simulate_plants(n_firms=500), entity="plant", time="year", variable_cost="cost",
    ...     input_prices=["price_1", "price_2"], shares=["share_1"], output="output", capital="capital",
    ...     investment="investment", depreciation=0.08, interest=0.05,
    ... )
    >>> round(float(result.params["log(output)"]), 1)
    1.0
    """
    for option in options:
        if option not in option_types(Structural):
            known = [*option_types(Structural), "factors", "instruments", "complete_only", "by", "device"]
            raise SpecificationError(unknown("option", option, known))
    model, device = Structural(**options), usable_device("cpu" if device is None else device)
    single = {"variable_cost": variable_cost, "output": output, "capital": capital, "investment": investment}
    roles = Roles.of(input_prices, shares, instruments, **single)
    if "euler" in roles.instruments and not model.euler:
        raise SpecificationError("euler=False leaves no Euler equation to take instruments. Leave one of them out.")
    counts = _counts(factors, len(roles.input_prices) + model.euler)
    rates = (
        checked("interest", interest, Rate),
        checked("depreciation", depreciation, Annotated[float, Between(0, 0.99)]),
    )
    complete_only = checked("complete_only", complete_only, bool)
    table, groups, lost = roles.groups(Table.of(data, entity, time, by), complete_only=complete_only)

    keys, grids, results = table.keys_only(), [roles.grids(table, group) for group in groups], {}

    if "time_effects" not in options and any(map(prices_follow_time, grids)):
        model = replace(model, time_effects="absorbed")
        warn(
            "A relative price is the same for all firms in each period, so free period effects would absorb it, and "
            "time_effects='absorbed' is used. The estimates then depend on the unit of money, and technical change "
            "biases them. Pass that option to accept this, or use prices that differ among firms."
        )

    def shape(place: int) -> list[tuple[int, ...]]:
        return [groups[place].shape, *(values.shape for values in grids[place].instruments.values())]

    for _, alike in groupby(sorted(range(len(groups)), key=shape), key=shape):
        places = list(alike)
        fitted = model.fit(_plants([grids[place] for place in places], rates, device), counts)
        for index, place in enumerate(places):
            results[place] = StructuralResults(
                StructuralMember(fitted, index, Source(roles, keys, groups[place], lost[place], counts))
            )
    if by is not None:
        return reported_batch(by, {group.label: results[place] for place, group in enumerate(groups)})
    report_fit(results[0])
    return results[0]


def _counts(factors: object, equations: int) -> tuple[int, ...] | Rule:
    if isinstance(factors, str):
        rule: Rule = checked("factors", factors, Rule)
        return rule
    given = list(factors) if isinstance(factors, Sequence | np.ndarray) else [factors] * equations
    if len(given) != equations:
        raise SpecificationError(
            f"factors has {count(len(given), 'count')}, but there are {equations} equations: cost, each share but the "
            "last, and the Euler equation unless euler=False. Give one count for each, or one number for all."
        )
    return tuple(checked("factors", number, Count) for number in given)


def _plants(grids: list[Grids], rates: tuple[float, float], device: torch.device) -> Plants:
    def stacked(arrays: Sequence[Any]) -> torch.Tensor:
        return torch.from_numpy(np.array(arrays, dtype=float)).to(device)

    columns = [*zip(*(grid.values for grid in grids), strict=True), *([rate] * len(grids) for rate in rates)]
    instruments = {name: stacked([grid.instruments[name] for grid in grids]) for name in grids[0].instruments}
    return Plants._make([*map(stacked, columns), instruments])


def simulate_plants(
    *,
    n_firms: int = 250,
    n_periods: int = 7,
    n_inputs: int = 2,
    replications: int = 1,
    seed: int = 0,
    measurement_error: float = 0.0,
    technical_change: float = 0.0,
    unit: float = 1.0,
) -> pd.DataFrame:
    """Plants that obey the structural model at the dissertation's estimates, with interest 0.05 and depreciation 0.08.

    The columns are `replication`, `plant`, `year`, `cost`, `price_1`, …, `share_1`, …, `output`, `capital` and
    `investment`, and the true effects: `true_effect`, `true_effect:share_1`, … and `true_dynamic_inefficiency`.

    Parameters
    ----------
    n_firms : int
        How many plants each panel has.
    n_periods : int
        How many years.
    n_inputs : int
        How many variable inputs.
    replications : int
        How many panels.
    seed : int
        Fixes the random draws.
    measurement_error : float
        The standard deviation of an error in the log of recorded cost, which plants do not see.
    technical_change : float
        The fall in log cost each year. It is part of `true_effect`.
    unit : float
        What cost, capital and investment are multiplied by, as when money is counted in thousands, not millions.

    Returns
    -------
    DataFrame
        A row for each replication, plant and year.

    Examples
    --------
    >>> import torchfrontier as tfr
    >>> len(tfr.simulate_plants(n_firms=100, n_periods=5))
    500
    """
    n_firms, n_periods = checked("n_firms", n_firms, _Size), checked("n_periods", n_periods, _Size)
    replications, seed = checked("replications", replications, _Size), checked("seed", seed, Seed)
    design = PlantDesign(
        inputs=checked("n_inputs", n_inputs, Annotated[int, Between(2, 4)]),
        measurement_error=checked("measurement_error", measurement_error, Annotated[float, Between(0, 1)]),
        technical_change=checked("technical_change", technical_change, Annotated[float, Between(-0.1, 0.1)]),
    )
    unit = checked("unit", unit, Annotated[float, Between(1e-12, 1e12)])

    def run(number: int, length: int) -> tuple[Any, ...]:
        drawn: Simulated = design.draw(Random(seed, "plants", number), length, n_firms, n_periods)
        dynamic = torch.nn.functional.pad(drawn.dynamic_inefficiency, (0, 1), value=torch.nan)
        return drawn.plants, drawn.effect, drawn.share_effect, dynamic

    plants, effect, share_effect, dynamic = in_runs(run, n_firms * n_periods, 0, replications)

    def numbered(name: str, values: torch.Tensor) -> dict[str, torch.Tensor]:
        return {f"{name}_{place + 1}": column for place, column in enumerate(values.unbind(-1))}

    columns = {
        "cost": plants.cost * unit,
        **numbered("price", plants.prices),
        **numbered("share", torch.cat([plants.shares, 1 - plants.shares.sum(-1, keepdim=True)], -1)),
        "output": plants.output,
        "capital": plants.capital * unit,
        "investment": plants.investment * unit,
        "true_effect": effect + math.log(unit),
        **numbered("true_effect:share", share_effect),
        "true_dynamic_inefficiency": dynamic,
    }
    index = pd.MultiIndex.from_product(
        [range(replications), range(n_firms), range(1991 - n_periods, 1991)], names=["replication", "plant", "year"]
    )
    return pd.DataFrame({name: values.flatten().numpy() for name, values in columns.items()}, index).reset_index()
