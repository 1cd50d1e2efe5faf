"""Several fits of the same data, side by side (Peyrache and Rambaldi 2012, Table 2)."""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from torchfrontier.core.errors import SpecificationError
from torchfrontier.data.frames import AnyFrame, as_pandas, is_frame
from torchfrontier.results import agreement, summaries
from torchfrontier.results.diagnostics import cautions
from torchfrontier.results.member import Member
from torchfrontier.results.naming import Fitted, by_group, named_fits
from torchfrontier.results.output.estimates import EstimateTable
from torchfrontier.results.output.summary import Block, Summary, number
from torchfrontier.results.results import Results
from torchfrontier.results.score_views import scored
from torchfrontier.results.scores import ScoreTable
from torchfrontier.results.summaries import STARS, fixed, short_errors, short_status
from torchfrontier.results.technology import describe

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_Fits = dict[str, Results]

_STATISTICS = {
    "nobs": ("Observations", 0),
    "loglik": ("Log-likelihood", 2),
    "likelihood_aic": ("AIC", 2),
    "likelihood_bic": ("BIC", 2),
    "parameters": ("Parameters", 0),
    "r2": ("R²", 4),
    "adjusted_r2": ("Adjusted R²", 4),
    "aic": ("Residual AIC", 3),
    "bic": ("Residual BIC", 3),
    "mean_efficiency": ("Mean efficiency", 3),
}
"""In the order of the summary."""
_COLUMNS = ["nobs", "parameters", "r2", "adjusted_r2", "aic", "bic", "loglik", "mean_efficiency"]
_COLUMNS += ["likelihood_aic", "likelihood_bic"]
_MOST_GROUPS = 12
_OF_MEDIANS = "Medians over the groups that converged. params and statistics have every group's."
_OF_LIKELIHOOD = "AIC and BIC are from the likelihood, and are given for models in which it can be compared."
_OF_RESIDUALS = (
    "Residual AIC and BIC are Peyrache and Rambaldi's: log(e'e/n) + 2K/n and log(e'e/n) + K log(n)/n, for n residuals "
    "e and K parameters. They favour a model whose effects follow the noise, so do not choose between one-sided models "
    "by them."
)


def compare(
    *fits: Fitted | AnyFrame | Sequence[Fitted | AnyFrame] | Mapping[str, Fitted | AnyFrame],
) -> "Comparison":
    """Set fitted models side by side: `compare(a, b)`, or `compare({"FE": a, "TV": b})` to name them.

    Fits made with `by=` are compared within each group.

    Parameters
    ----------
    *fits : Results, GroupedResults or DataFrame
        Two or more, or one list of them, or one dict that names them. A table of scores, as from `torchfrontier.dea`,
        takes part in `scores`, `ranks` and `rank_correlations`.

    Returns
    -------
    Comparison
        Their estimates, measures of fit and rank correlations.

    Examples
    --------
    >>> import torchfrontier as tfr
    >>> farms = tfr.datasets.load("rice_farms")
    >>> formula = "log(goutput) ~ log(size) + log(totlabor)"
    >>> fits = [tfr.fit(formula, farms, entity="id", time="season", model=name) for name in ("fe", "re")]
    >>> tfr.compare(fits).params.columns.tolist()
    ['fe', 're']
    """
    named = named_fits(fits)
    tables = {name: as_pandas(item).copy() for name, item in named.items() if is_frame(item)}
    fitted = {name: item for name, item in named.items() if isinstance(item, Fitted)}
    if not fitted or not len(fitted) + len(tables) == len(named) > 1:
        raise SpecificationError("compare takes two or more results of torchfrontier.fit, or a dict that names them.")
    by, groups = by_group(fitted)
    for name, table in tables.items():
        agreement.own_part(name, table, next(iter(next(iter(groups.values())).values())))
    return Comparison(by, groups, fitted, tables)


class Comparison:
    """From `torchfrontier.compare`. Under `by=`, each table's index starts with the group.

    Examples
    --------
    >>> import torchfrontier as tfr
    >>> farms = tfr.datasets.load("rice_farms")
    >>> formula = "log(goutput) ~ log(size) + log(totlabor)"
    >>> fits = [tfr.fit(formula, farms, entity="id", time="season", model=name) for name in ("fe", "re")]
    >>> tfr.compare(fits).rank_correlations.shape
    (2, 2)
    """

    def __init__(
        self,
        by: Hashable | None,
        groups: dict[Hashable, _Fits],
        fits: dict[str, Fitted],
        tables: Mapping[str, pd.DataFrame] | None = None,
    ) -> None:
        self._by, self._groups, self._tables = by, groups, tables or {}
        self.fits = fits
        """The results that are compared, by name."""

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().to_html()

    @property
    def params(self) -> pd.DataFrame:
        """A row per parameter and a column per model. A name that means unlike things has a row for each."""
        return self._table(lambda fits: _by_parameter(fits, "params"))

    @property
    def std_errors(self) -> pd.DataFrame:
        return self._table(lambda fits: _by_parameter(fits, "std_errors"))

    @property
    def statistics(self) -> pd.DataFrame:
        """A row per model.

        `likelihood_aic` and `likelihood_bic` are the usual criteria, for the largest set of models whose likelihoods
        can be compared. `aic` and `bic` are Peyrache and Rambaldi's, from the residuals.
        """
        return self._table(_statistics)

    @property
    def elasticities(self) -> pd.DataFrame:
        """Of the technologies, at the mean, with returns to scale: a row per quantity and a column per model."""
        return self._table(_elasticities)

    @property
    def rank_correlations(self) -> pd.DataFrame:
        """Spearman's, between the models' efficiency scores, over the rows that each pair shares."""
        return self._table(lambda fits: agreement.rank_correlations(self._sources(fits)))

    @property
    def scores(self) -> pd.DataFrame:
        """A row per firm and a column per model: the firm's mean efficiency."""
        return self._table(lambda fits: agreement.by_firm(self._sources(fits)))

    @property
    def ranks(self) -> pd.DataFrame:
        """The same as ranks, from 1 for the best."""
        return self._table(lambda fits: agreement.ranks(self._sources(fits)))

    @property
    def kinds(self) -> "pd.Series[str]":
        """Whether each model's scores are "relative" to the best observed, or "absolute". Levels compare only alike."""
        kinds = {
            name: agreement.kind_of(one) for fits in self._groups.values() for name, one in self._sources(fits).items()
        }
        return pd.Series(kinds, name="kind").rename_axis("model")

    def _sources(self, fits: _Fits) -> dict[str, agreement.Source]:
        like = next(iter(fits.values()))
        return {**fits, **{name: agreement.own_part(name, table, like) for name, table in self._tables.items()}}

    def summary(self) -> Summary:
        """The tables for reading: `print` it, show it in a notebook, or `torchfrontier.write` it.

        Returns
        -------
        Summary
        """
        blocks, notes, legend = [], [], f"Standard errors in parentheses. {STARS}"
        statistics = {label: _statistics(fits) for label, fits in self._groups.items()}
        for label, fits in self._groups.items():
            if len(self._groups) <= _MOST_GROUPS:
                correlations = agreement.rank_correlations(self._sources(fits))
                ranks = [[str(name), *(fixed(value, 3) for value in row)] for name, row in correlations.iterrows()]
                blocks.append(_estimates(self._by, label, fits, statistics[label]).block())
                blocks.append(Block(["Rank correlation", *correlations], ranks))
            notes += [_OF_LIKELIHOOD] if statistics[label]["likelihood_aic"].notna().any() else []
            notes += [_OF_RESIDUALS, *_cautions(fits, statistics[label])]
        if not blocks:
            blocks, legend = [_medians(list(self._groups.values()), list(statistics.values()))], _OF_MEDIANS
        models = {name: result for fits in self._groups.values() for name, result in fits.items()}
        facts = _specifications(models)
        facts += [(name, "a table of relative scores") for name in self._tables]
        return Summary(
            "Comparison of models",
            facts,
            blocks,
            [legend, *dict.fromkeys(notes)],
            self._warnings(),
            summaries.labels(result for fits in self._groups.values() for result in fits.values()),
        )

    def plot_mean_efficiency(self) -> "Figure":
        """A line for each model that converged, and under `by=` a panel for each of the first 24 groups.

        Returns
        -------
        Figure
        """
        from torchfrontier.results.output.plots import several

        return several.means(self._scores(), by=self._by, models=True)

    def plot_distribution(self) -> "Figure":
        """A box for each model that converged, of its scores in all groups.

        Returns
        -------
        Figure
        """
        from torchfrontier.results.output.plots import several

        groups = self._scores().values()
        parts = {name: [fits[name].values["efficiency"] for fits in groups if name in fits] for name in self.fits}
        return several.boxes({name: np.concatenate([[], *own]) for name, own in parts.items()}, None)

    def _warnings(self) -> tuple[str, ...]:
        """One for each check that some model fails."""
        failing: dict[str, dict[str, str]] = {}
        for fits in self._groups.values():
            for name, result in fits.items():
                for check, message in cautions(result).items():
                    failing.setdefault(check, {}).setdefault(name, message)
        firsts = {check: next(iter(models.items())) for check, models in failing.items()}
        return tuple(
            f"The check {check} warns for {', '.join(failing[check])}. In {name}: {message}"
            for check, (name, message) in firsts.items()
        )

    def _scores(self) -> dict[Hashable, dict[str, ScoreTable]]:
        return {
            group: {name: scored(result, None) for name, result in fits.items() if result.converged}
            for group, fits in self._groups.items()
        }

    def _table(self, of: Callable[[_Fits], pd.DataFrame]) -> pd.DataFrame:
        if self._by is None:
            return of(self._groups[None])
        return pd.concat([of(fits) for fits in self._groups.values()], keys=list(self._groups), names=[self._by])


def comparison_tables(comparison: Comparison) -> list[EstimateTable]:
    """One for each group."""
    return [_estimates(comparison._by, label, fits, _statistics(fits)) for label, fits in comparison._groups.items()]


def _estimates(by: Hashable | None, label: Hashable, fits: _Fits, statistics: pd.DataFrame) -> EstimateTable:
    results, footer = list(fits.values()), {}
    for name, (title, decimals) in _STATISTICS.items():
        if not (name.startswith("likelihood") and statistics[name].isna().all()):
            footer[title] = [fixed(value, decimals) for value in statistics[name]]
        if name == "nobs" and any(left_out := [result.member.group.left_out for result in results]):
            footer["Left out as missing"] = list(map(str, left_out))
    for title, describe_one in (("Standard errors", short_errors), ("Scores", agreement.kind_of)):
        footer[title] = list(map(describe_one, results))
    footer["Status"] = list(map(short_status, results))
    columns = [
        {renamed.get(name, name): coefficient for name, coefficient in own.items()}
        for own, renamed in zip(summaries.coefficients([*results]), _row_labels(fits).values(), strict=True)
    ]
    header, names = ["" if by is None else f"{by} {label}", *fits], list(_by_parameter(fits, "params").index)
    return summaries.with_elasticities(EstimateTable.of(header, names, columns, footer), [*results])


def _medians(groups: list[_Fits], statistics: list[pd.DataFrame]) -> Block:
    converged = [{name: result for name, result in fits.items() if result.converged} for fits in groups]
    models = list(dict.fromkeys(name for fits in groups for name in fits))
    params = pd.concat(
        [pd.DataFrame(columns=models, dtype=float), *(_by_parameter(f, "params") for f in converged if f)]
    )
    rows = [[str(name), *map(number, row)] for name, row in params.groupby(level=0, sort=False).median().iterrows()]
    medians = pd.concat(statistics).groupby(level=0).median().loc[models]
    footer = [[title, *(fixed(v, decimals) for v in medians[name])] for name, (title, decimals) in _STATISTICS.items()]
    footer.append(["Groups converged", *(f"{sum(model in fits for fits in converged):,}" for model in models)])
    return Block([f"Median of {len(groups):,} groups", *models], rows, tuple(row for row in footer if any(row[1:])))


def _specifications(models: _Fits) -> list[tuple[str, str]]:
    """What the models share is said once."""
    texts = {
        name: "; ".join(text for _, text in describe(result.member)) or summaries.brief_formula(result)
        for name, result in models.items()
    }
    if len(set(texts.values())) > 1:
        return [(name, f"{result.estimator.name}: {texts[name]}") for name, result in models.items()]
    named = [(name, result.estimator.name) for name, result in models.items() if name != result.estimator.name]
    return [("Technology" if next(iter(models.values())).technology else "Formula", texts.popitem()[1]), *named]


def _elasticities(fits: _Fits) -> pd.DataFrame:
    described = {name: result for name, result in fits.items() if result.technology} or fits  # which then refuse
    columns = {
        name: result.elasticities(at="mean")["estimate"] for name, result in described.items() if result.converged
    }
    return pd.concat(columns, axis=1, names=["model"]) if columns else pd.DataFrame()


def _row_labels(fits: _Fits) -> dict[str, dict[str, str]]:
    """For each model, the labels of those of its parameters whose names another model uses for something else."""
    concepts = {model: _concepts(result.member) for model, result in fits.items()}
    return {
        model: {
            name: f"{name} ({concept})"
            for name, concept in own.items()
            if concept and any(other.get(name, concept) != concept for other in concepts.values())
        }
        for model, own in concepts.items()
    }


def _concepts(member: Member) -> dict[str, str]:
    concepts = member.estimator.info.wording.concepts
    roles = (parameter.role for parameter in member.layout.declared for _ in parameter.coefficients())
    return {name: concepts.get(role, "") for name, role in zip(member.ancillary_names, roles, strict=True)}


def _by_parameter(fits: _Fits, values: str) -> pd.DataFrame:
    labels = _row_labels(fits)
    columns = {model: getattr(result, values).rename(labels[model]) for model, result in fits.items()}
    own = dict.fromkeys(labels[model].get(name, name) for model in fits for name in fits[model].member.ancillary_names)
    names = dict.fromkeys(name for column in columns.values() for name in column.index if name not in own)
    order = sorted(names, key=lambda name: name != "Intercept") + list(own)
    table = pd.DataFrame({model: column.reindex(order) for model, column in columns.items()})
    return table.rename_axis(index="parameter", columns="model")


def _statistics(fits: _Fits) -> pd.DataFrame:
    rows = {name: _goodness(result) if result.converged else {"nobs": result.nobs} for name, result in fits.items()}
    for name in _comparable(fits):
        rows[name] |= {"likelihood_aic": fits[name].aic, "likelihood_bic": fits[name].bic}
    return pd.DataFrame(list(rows.values()), index=pd.Index(list(fits), name="model"), columns=_COLUMNS)


def _comparable(fits: _Fits) -> list[str]:
    """The largest set of models that each maximise a density of the same data, if it has two or more."""
    sets: dict[Hashable, list[str]] = {}
    for name, result in fits.items():
        if result.converged and result.estimator.info.criterion in ("ml", "ls") and math.isfinite(result.loglik):
            response = frozenset(_by_key(result, result.member.group.design.y).items())
            sets.setdefault((result.member.likelihood_of, response), []).append(name)
    largest = max(sets.values(), key=len, default=[])
    return largest if len(largest) > 1 else []


def _goodness(result: Results) -> dict[str, float]:
    """Section 3.2. K counts coefficients, firms' starting values and standard deviations, but not the noise's."""
    member, fit, y = result.member, result.member.fit, result.member.group.design.y
    total, rows = np.square(y - y.mean()).sum(), len(y)
    left = np.square(member.by_row(fit.noise)).sum()
    left *= left > 1e-20 * np.square(y).sum()  # what rounding leaves of an exact fit
    parameters = float(member.of(fit.solution.n_params + fit.diffuse_states)) - 1
    misfit = math.log(left / rows) if left else -math.inf
    return {
        "nobs": rows,
        "parameters": parameters,
        "r2": 1 - left / total,
        "adjusted_r2": 1 - left / total * (rows - 1) / (rows - parameters) if rows > parameters else math.nan,
        "aic": misfit + 2 * parameters / rows,
        "bic": misfit + math.log(rows) * parameters / rows,
        "loglik": result.loglik,
        "mean_efficiency": member.by_row(fit.efficiency).mean(),
    }


def _by_key(result: Results, values: np.ndarray) -> "pd.Series[float]":
    member = result.member
    keys = [key for key in (member.keys.entity, member.keys.time) if key is not None]
    rows = member.keys.frame.iloc[member.group.rows][keys]
    return pd.Series(values, index=pd.Index(list(rows.itertuples(index=False, name=None)), tupleize_cols=False))


def _cautions(fits: _Fits, statistics: pd.DataFrame) -> list[str]:
    used = [result for result in fits.values() if result.converged]
    responses = [_by_key(result, result.member.group.design.y).to_dict() for result in used]
    counted = {result.member.likelihood_of for result in used if not math.isnan(result.loglik)}
    found = {
        "The models differ in their rows or their response, so their measures of fit cannot be compared.": any(
            response != responses[0] for response in responses
        ),
        "The log-likelihoods condition on different rows or states, so they cannot be compared.": len(counted) > 1,
        "A model without noise fits every row exactly, so its R² and residual criteria say nothing.": (
            statistics["aic"] == -math.inf
        ).any(),
        "A fit that did not converge has no measures of fit, and its values are not estimates.": len(used) < len(fits),
    }
    return [caution for caution, applies in found.items() if applies]
