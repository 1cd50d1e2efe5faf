"""`fit_cost_system`: a translog cost function with its share equations."""

from collections.abc import Hashable, Sequence
from typing import Any, overload

import torch

from torchfrontier.core.errors import SpecificationError, unknown
from torchfrontier.core.options import option_types
from torchfrontier.core.panel import usable_device
from torchfrontier.data.costs import CostRoles
from torchfrontier.data.frames import AnyFrame
from torchfrontier.data.groups import batches
from torchfrontier.data.quantities import Columns, complete_groups
from torchfrontier.data.rows import Table
from torchfrontier.models.cost_system.equations import Costs
from torchfrontier.models.cost_system.model import CostSystem
from torchfrontier.results.families.cost_system.member import CostMember, CostSource
from torchfrontier.results.families.cost_system.results import CostSystemBatch, CostSystemResults
from torchfrontier.results.systems import report_fit, report_fits


@overload
def fit_cost_system(data: AnyFrame, *, by: None = None, **arguments: Any) -> CostSystemResults: ...
@overload
def fit_cost_system(data: AnyFrame, *, by: str | int, **arguments: Any) -> CostSystemBatch: ...
def fit_cost_system(  # type: ignore[misc]
    data: AnyFrame,
    *,
    cost: str,
    outputs: Columns,
    input_prices: Sequence[str],
    shares: Columns,
    entity: Hashable | None = None,
    time: Hashable | None = None,
    by: Hashable | None = None,
    shadow_prices: bool = False,
    device: torch.device | str | None = None,
    **options: Any,
) -> CostSystemResults | CostSystemBatch:
    """Fit a translog cost function and its share equations by iterated SUR (Christensen and Greene 1976).

    Parameters
    ----------
    data : DataFrame
        A row for each firm, or for each firm and period.
    cost : str
        The column of total cost, in levels.
    outputs : str or list
        A column for each output, in levels.
    input_prices, shares : list
        A column for each input. The last is the numeraire, whose share may be left out.
    entity : label, optional
        The column that names the firm. An (entity, time) MultiIndex serves in its place.
    time : label, optional
        The column that names the period, as in `torchfrontier.fit`.
    by : label, optional
        A column whose groups are each fitted on their own, in one batch.
    shadow_prices : bool
        Whether firms act as if each price were θⱼ times the market's, which measures allocative efficiency.
    device : torch.device or str, optional
        Where to compute; the CPU by default.
    **options : object
        `firm_effects=False`: whether each firm has its own constant in the cost equation.
        `trend=False`: whether time is a variable of the translog.
        `normalise="geometric_mean"`: the logs are taken about their means, or with "none" as they are.
        `trim=0.0`: the share of the firms' effects, at each end, that is pulled in before scoring.
        `cov_type`: "cluster" by firm, the default with `time`; "hessian", the default without; or "robust".
        `max_iterations=500`: the most steps that the optimiser tries from each start.

    Returns
    -------
    CostSystemResults or CostSystemBatch
        The second under `by`.

    Examples
    --------
    >>> import torchfrontier as tfr
    >>> result = tfr.fit_cost_system(
    ...     tfr.datasets.load("us_electricity"), entity="firm", cost="cost", outputs="output",
    ...     input_prices=["labor", "capital", "fuel"], shares=["laborshare", "capitalshare"],
    ... )
    >>> round(float(result.elasticities().loc["returns_to_scale", "estimate"]), 1)
    1.1
    """
    for option in options:
        if option not in option_types(CostSystem):
            raise SpecificationError(unknown("option", option, [*option_types(CostSystem), "by", "device"]))
    roles, table = CostRoles.of(cost, outputs, input_prices, shares), Table.of(data, entity, time, by)
    usual: dict[str, Any] = {"cov_type": "hessian" if table.time is None else "cluster"}
    model = CostSystem(shadow_prices=shadow_prices, **usual | options)
    if model.trend or model.firm_effects:
        table.period_column("trend" if model.trend else "firm_effects")
    if model.firm_effects and model.cov_type != "cluster":
        raise SpecificationError("Firm effects tie a firm's residuals together. Leave cov_type at 'cluster'.")
    device, keys = usable_device("cpu" if device is None else device), table.keys_only()

    groups, found = complete_groups(table, roles.columns), {}
    for batch in batches(groups):
        fitted = model.fit(Costs._make(torch.from_numpy(grid).to(device) for grid in roles.grids(table, batch)))
        for index, group in enumerate(batch):
            found[group.label] = CostSystemResults(CostMember(fitted, index, CostSource(roles, keys, group)))
    if by is None:
        report_fit(found[None])
        return found[None]
    results = {group.label: found[group.label] for group in groups}
    report_fits(by, results)
    return CostSystemBatch(by, results)
