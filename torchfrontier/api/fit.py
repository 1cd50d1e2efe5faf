"""The entry point for tables: `fit`."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any, overload

import torch

from torchfrontier.core.errors import DataError, SpecificationError, count, warn
from torchfrontier.core.estimator import Estimator
from torchfrontier.core.inference.covariance import CovType
from torchfrontier.core.options import checked, formula_options
from torchfrontier.core.panel import usable_device
from torchfrontier.data.formula import Formula
from torchfrontier.data.frames import AnyFrame
from torchfrontier.data.groups import Group, batches, split, to_panel
from torchfrontier.data.quantities import warn_of_missing
from torchfrontier.data.rows import Table, show
from torchfrontier.data.sampling import Sampling
from torchfrontier.data.specification import TechnologyFormula
from torchfrontier.data.technology import Technology, minimises, title_of
from torchfrontier.models.correlated.model import Correlated
from torchfrontier.models.registry import with_options
from torchfrontier.results.base import said
from torchfrontier.results.diagnostics import ruled_by_size
from torchfrontier.results.families.registry import results_of
from torchfrontier.results.grouped import GroupedResults, describe_groups
from torchfrontier.results.member import Member
from torchfrontier.results.results import Results


@overload
def fit(formula: str | Technology, data: AnyFrame, *, by: None = None, **arguments: Any) -> Results: ...
@overload
def fit(formula: str | Technology, data: AnyFrame, *, by: str | int, **arguments: Any) -> GroupedResults: ...
def fit(
    formula: str | Technology,
    data: AnyFrame,
    *,
    entity: Hashable | None = None,
    time: Hashable | None = None,
    model: str | Estimator = "kalman",
    by: Hashable | None = None,
    cost: bool = False,
    cov_type: CovType | None = None,
    device: torch.device | str | None = None,
    start: Results | None = None,
    correlated: str | None = None,
    weights: Hashable | None = None,
    cluster: Hashable | None = None,
    **options: Any,
) -> Results | GroupedResults:
    """Fit a frontier to a table with one row for each firm and period.

    Data that cannot be fitted raise a DataError, except that under `by` one group's failure is only a warning. A
    search that does not converge is a warning, and the result's `status` and `message` say why.

    Parameters
    ----------
    formula : str or Technology
        Such as "log(output) ~ log(capital) + log(labour)", or a `Technology`. Rows with a missing value are left out
        and counted.
    data : DataFrame
        A row for each firm and period.
    entity, time : label, optional
        The columns that identify a row. An (entity, time) MultiIndex serves in their place.
    model : str or Estimator
        A model's name, with `options` its fields, or an estimator from `torchfrontier.models`.
    by : label, optional
        A column whose groups are each fitted on their own, all in one batch.
    cost : bool
        True for a cost frontier. A technology sets it itself.
    cov_type : {"hessian", "opg", "robust", "cluster", "newey_west"}, optional
        "hessian" (unless an estimator object says otherwise), "opg", "robust", "cluster" or "newey_west".
    device : torch.device or str, optional
        Where to compute; the CPU by default.
    start : Results, optional
        An earlier fit of the same model and terms, at whose optimum a likelihood's search begins.
    correlated : str, optional
        Terms such as "~ log(output)", whose means by firm join the frontier as `mean:…` (Mundlak). Scores are net of
        them, so what goes with them, such as size, no longer counts as inefficiency.
    weights : label, optional
        A column of survey weights, with one value for each firm. Whole numbers give the estimates of so many copies.
        Errors are then clustered by firm; `cov_type="hessian"` takes the copies as independent instead.
    cluster : label, optional
        A column of groups of whole firms, such as regions, by which errors are clustered and the bootstrap resamples.
    **options : object
        The model's, which `help(torchfrontier.models.Kalman)` and its like explain.

    Returns
    -------
    Results or GroupedResults
        The second under `by`.

    Examples
    --------
    >>> import torchfrontier as tfr
    >>> farms = tfr.datasets.load("rice_farms")
    >>> formula = "log(goutput) ~ log(size) + log(totlabor)"
    >>> result = tfr.fit(formula, farms, entity="id", time="season", model="bc92")
    >>> result.params.index.tolist()
    ['Intercept', 'log(size)', 'log(totlabor)', 'sigma_v', 'sigma_u', 'eta']
    >>> result.efficiency().columns.tolist()
    ['id', 'season', 'efficiency', 'effect', 'lower', 'upper']
    """
    if checked("cost", cost, bool):
        options["cost"] = True
    if cov_type is not None:
        options["cov_type"] = cov_type
    chosen = _for_sampling(with_options(model, options), weights, cluster, chosen_errors=cov_type is not None)
    sampling = Sampling(weights, cluster, None if chosen.info.weighted else chosen.name)
    device = usable_device("cpu" if device is None else device)
    parsed = TechnologyFormula.of(formula) if isinstance(formula, Technology) else Formula.parse(formula)
    parsed, table = (
        parsed.with_options(formula_options(chosen)).with_means(correlated),
        Table.of(data, entity, time, by),
    )
    groups = split(table, parsed, sampling)
    if isinstance(formula, Technology):
        chosen = _facing(chosen, formula)
        warn_of_missing(table, parsed.columns)

    if start is not None and not isinstance(start, Results):
        raise SpecificationError(f"start must be the Results of one earlier fit, not {type(start).__name__}.")
    keys, earlier = table.keys_only(), {} if start is None else {"start": start.member.fit[start.member.index]}
    results: dict[Hashable, Results] = {}
    for batch in batches(groups):
        on_tensors = replace(chosen, **batch[0].design.options)  # type: ignore[arg-type]
        on_tensors = Correlated.of(on_tensors, batch[0].design.means)
        _check_names(on_tensors, parsed, batch)
        fitted = on_tensors.fit(to_panel(batch).to(device), **earlier)
        for index, group in enumerate(batch):
            results[group.label] = results_of(Member(fitted, index, group, parsed, keys, chosen, sampling))
    if by is None:
        return _reported(results[None])
    ordered = {group.label: results[group.label] for group in groups}
    return _reported_groups(GroupedResults(by, ordered, int(table.column(by).isna().sum())))


def _for_sampling(model: Estimator, weights: Hashable, cluster: Hashable, *, chosen_errors: bool) -> Estimator:
    """With the errors that a survey or clusters call for."""
    if weights is None and cluster is None:
        return model
    if weights is not None and model.info.weighted:
        model = replace(model, backend="torch")  # no kernel reads weights
    if chosen_errors or model.cov_type != "hessian":
        if model.cov_type not in (("cluster",) if cluster is not None else ("cluster", "hessian")):
            raise SpecificationError(
                f"{'weights' if cluster is None else 'cluster'}= calls for clustered errors, not cov_type="
                f"{model.cov_type!r}. Leave cov_type out."
            )
        return model
    if "cluster" in model.info.cov_types:
        return replace(model, cov_type="cluster")
    warn(
        f"{model.name} has no clustered errors, so its own take every firm, and every copy that a weight makes, as "
        "independent. Use those of bootstrap(), which resamples whole clusters."
    )
    return model


def _facing(model: Estimator, technology: Technology) -> Estimator:
    if model.cost and not minimises(technology):
        raise SpecificationError(
            f"cost=True does not suit the {title_of(technology)}. Leave it out, or use Technology(function='cost', …)."
        )
    return replace(model, cost=minimises(technology))


def _check_names(model: Estimator, formula: Formula, groups: list[Group]) -> None:
    layout = model.parameters(len(groups[0].design.names))
    if layout.intercept and not formula.has_constant:
        raise SpecificationError(f"{model.name} always has an intercept. Remove '- 1' or '0 +' from the formula.")
    taken = {"Intercept", *(parameter.name for parameter in layout.declared)}
    for name in sorted(taken.intersection(name for group in groups for name in group.design.names)):
        raise SpecificationError(f"The term {name} has the name of a parameter of {model.name}. Write it as I({name}).")


def _suspect(result: Results) -> bool:
    """Whether a fit deserves a warning. A variance at zero is ordinary, unless the model says that it is not."""
    return not result.converged or _suspect_zero(result) or bool(said(result, "warning"))


def _suspect_zero(result: Results) -> bool:
    return any(parameter.suspect_at_zero for parameter in result.member.at_zero)


def _reported(result: Results) -> Results:
    if not result.member.estimated:
        raise DataError(result.message)
    if (doubts := said(result, "warning")) and not _suspect_zero(result):
        warn(" ".join(doubts))
    elif _suspect(result):
        warn(f"{result.estimator.name} ended with the status '{result.status}'. {result.message}")
    if size := ruled_by_size(result.member):
        warn(f"{size} diagnostics() has the other checks.")
    return result


def _reported_groups(results: GroupedResults) -> GroupedResults:
    suspect = [group for group, result in results.items() if _suspect(result)]
    if not any(result.member.estimated for result in results.values()):
        raise DataError(f"No group can be fitted. {describe_groups(results, suspect)}")
    doubts = []
    if suspect:
        doubts.append(f"Check {len(suspect):,} of {count(len(results), 'group')}. {describe_groups(results, suspect)}")
    if sized := {group: size for group, result in results.items() if (size := ruled_by_size(result.member))}:
        group, size = next(iter(sized.items()))
        doubts.append(
            f"In {len(sized):,} of {count(len(results), 'group')}, such as {results.by} {show(group)}: {size}"
        )
    if doubts:
        warn(" ".join(doubts))
    return results
