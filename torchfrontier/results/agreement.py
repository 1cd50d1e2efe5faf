"""Several models' scores of the same firms, whether from fits or from tables such as DEA's."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from torchfrontier.core.errors import SpecificationError
from torchfrontier.results.results import Results

Source = Results | pd.DataFrame


def kind_of(source: Source) -> str:
    """Whether 1 stands for the best that is observed, or for an estimated frontier."""
    return "absolute" if isinstance(source, Results) and source.estimator.info.benchmark == "frontier" else "relative"


def own_part(name: str, table: pd.DataFrame, like: Results) -> pd.DataFrame:
    """The rows of a table of scores that are of a fit's group."""
    keys = like.member.keys
    needed = [key for key in (keys.entity, keys.time, "efficiency") if key is not None]
    if missing := [column for column in needed if column not in table]:
        raise SpecificationError(
            f"The table {name} lacks the column {missing[0]!r}. Pass what torchfrontier.dea gives, with the entity and "
            "time of the fits."
        )
    own = table[table[keys.by] == like.member.group.label] if keys.by in table.columns else table
    if own.duplicated(needed[:-1]).any():
        raise SpecificationError(f"The table {name} has several scores for one firm and period. Pass one group of it.")
    return own[needed]


def by_row(sources: Mapping[str, Source]) -> pd.DataFrame:
    """A column per model, indexed by firm and period. One that did not converge has no scores."""
    columns = {}
    for name, source in sources.items():
        if isinstance(source, Results):
            source = own_part(name, source.member.scores(), source)[: None if source.converged else 0]
        periods = source.iloc[:, 1] if source.shape[1] > 2 else [""] * len(source)  # all indexes need both levels
        index = pd.MultiIndex.from_arrays([source.iloc[:, 0], periods])
        columns[name] = pd.Series(source["efficiency"].to_numpy(float), index)
    return pd.concat(columns, axis=1, sort=False).rename_axis(columns="model")


def for_ranking(scores: pd.DataFrame) -> pd.DataFrame:
    """Scores that are equal but for rounding, as a firm's are under constant effects, must tie."""
    with np.errstate(divide="ignore"):
        return scores.apply(np.log).round(12)


def by_firm(sources: Mapping[str, Source]) -> pd.DataFrame:
    return by_row(sources).groupby(level=0, sort=False, observed=True).mean()


def ranks(sources: Mapping[str, Source]) -> pd.DataFrame:
    return for_ranking(by_firm(sources)).rank(method="min", ascending=False).astype("Int64")


def rank_correlations(sources: Mapping[str, Source]) -> pd.DataFrame:
    return for_ranking(by_row(sources)).corr("spearman").rename_axis(index="model", columns="model")
