"""A technology as a formula: from a table's quantities and prices to the response and the regressors."""

import re
from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np

from torchfrontier.core.errors import DataError, SpecificationError
from torchfrontier.data.expression import Expression
from torchfrontier.data.formula import DesignMatrices, Formula, Periods
from torchfrontier.data.learnt import Learnt
from torchfrontier.data.limits import MOST_COLUMNS
from torchfrontier.data.points import Points
from torchfrontier.data.quantities import read_amounts, read_quantities
from torchfrontier.data.rows import Table
from torchfrontier.data.technology import Technology, arguments_of, homogeneities, logged_variables
from torchfrontier.data.translog import Translog, quoted

_ROUNDING = 1e-12
_MEAN, _SHIFT, _ZEROS = (f"technology: {name}" for name in ("mean", "shift", "zeros"))


@dataclass(frozen=True, kw_only=True)
class TechnologyFormula(Formula):
    """Its columns are the translog's terms, then dummies for zeros, then the other controls, which are its `terms`."""

    translog: Translog
    in_blocks: tuple[Expression, ...]
    """The controls that are variables of the translog."""

    @staticmethod
    def of(technology: Technology) -> "TechnologyFormula":
        blocked = [name for block in technology.blocks for name in block if name in technology.controls]
        blocked += technology.scale_controls
        in_blocks = {name: _single_factor(name) for name in blocked}
        others = [control for control in technology.controls if control not in in_blocks]
        controls = _parse_controls(others)
        for part in (*in_blocks.values(), *controls.factors.values()):
            for name in sorted(set(part.columns).intersection(logged_variables(technology))):
                raise SpecificationError(
                    f"The control {part.text} uses {name}, whose elasticity would then be wrong. Build controls from "
                    "other columns, or write the whole model as a formula."
                )
        for name in technology.scale_controls:
            if in_blocks[name].function != "log" and not in_blocks[name].is_column:
                raise SpecificationError(f"scale_controls must be logarithms, such as log(network), not {name!r}.")
        widths = map(len, technology.blocks or [arguments_of(technology)] * (technology.form == "translog"))
        if (products := sum(width * (width + 1) // 2 for width in widths)) > MOST_COLUMNS:
            raise SpecificationError(
                f"The translog has about {products:,} terms, and the limit is {MOST_COLUMNS:,}. Use blocks."
            )
        translog = Translog.of(technology, {name: _as_term(part) for name, part in in_blocks.items()})
        response = replace(
            Expression.column(logged_variables(technology)[0]), text=translog.response.text
        )  # never evaluated
        text = f"{response.text} ~ {' + '.join([*translog.names, *others]) or '1'}"
        return TechnologyFormula(
            text, response, controls.factors, controls.terms, True, translog=translog, in_blocks=(*in_blocks.values(),)
        )

    @property
    def technology(self) -> Technology:
        return self.translog.technology

    @property
    def learns_from_sample(self) -> bool:
        return True

    @property
    def remedy(self) -> str:
        trend = " Where a model's effects already follow time, use trend='none' or 'biased'."
        return " A technology's terms change with its form, blocks, trend and controls." + trend * (
            self.technology.trend not in ("none", "biased")
        )

    def dated(self, names: list[str], time: Hashable) -> np.ndarray:
        """Which of a design's columns are controls outside blocks that use the time column, such as year dummies."""
        factors = "|".join(re.escape(text) for text, part in self.factors.items() if time in part.columns)
        found = [bool(factors and re.search(rf"(^|:)({factors})($|[:\[])", name)) for name in names]
        return np.asarray(np.array(found, dtype=bool) & (np.arange(len(names)) >= len(self.translog.names)))

    def clocks(self, time: Hashable) -> np.ndarray:
        """Which of the translog's variables tell the time: t, and the controls in blocks that use the time column."""
        in_blocks = [time in part.columns for part in self.in_blocks]
        return np.array([False] * len(logged_variables(self.technology)) + in_blocks + [True])

    @property
    def explained(self) -> list[str]:
        name = homogeneities(self.technology)[0].numeraire
        return [] if self.translog.first[:, self.translog.variables.index(name)].any() else [name]

    def origins(self, learnt: Learnt) -> np.ndarray:
        """[variable]: what the normalisation subtracts from each, which for a logarithm is the log of a divisor."""
        return np.asarray(np.subtract(learnt.values[_MEAN], learnt.values[_SHIFT]))

    @property
    def _parts(self) -> list[Expression]:
        return [*map(Expression.column, logged_variables(self.technology)), *self.in_blocks, *super()._parts]

    def _design(self, table: Table, rows: np.ndarray, periods: Periods) -> DesignMatrices:
        technology, translog = self.technology, self.translog
        if technology.trend != "none" and table.time is None:
            raise SpecificationError("A trend needs periods. Name the column that holds them with time=.")
        controls = [part.numbers(table, rows) for part in self.in_blocks]
        values = np.column_stack([self._logs(table, rows), *controls, 1.0 + periods(rows)])
        points = _normalised(values, technology, table.learnt)
        z, dummies = translog.values(points), _dummies(points.zero, translog.variables, table, rows)

        others = self.regressors(table, rows)
        names = [*translog.names, *dummies, *others.names]
        name, times = max(Counter(names).items(), key=lambda item: item[1], default=("", 0))
        if times > 1:
            raise SpecificationError(f"The technology has {times} terms named {name}. Drop or rename the control.")
        x = np.column_stack([translog.terms(z), *dummies.values(), others.x])
        # Centring hides how large a constant was, so its rounding errors would pass for variation.
        rounding = _ROUNDING * np.abs(translog.first) @ np.abs(np.nan_to_num(values)).max(0) * translog.linear
        x[:, np.flatnonzero(np.ptp(x[:, : len(rounding)], axis=0) <= rounding)] *= table.learnt.fixed
        amounts = Expression.column(homogeneities(technology)[0].numeraire).numbers(table, rows)
        return others._replace(y=z @ translog.response.weights, x=x, names=names, points=points, amounts=amounts)

    def _logs(self, table: Table, rows: np.ndarray) -> np.ndarray:
        """NaN for a zero quantity."""
        technology = self.technology
        parts = [read_quantities(table, rows, technology.outputs, "output")]
        if technology.inputs:
            parts.append(read_quantities(table, rows, technology.inputs, "input"))
        parts.append(read_amounts(table, rows, logged_variables(technology)[sum(part.shape[1] for part in parts) :]))
        values = np.hstack(parts)
        for name, zero in zip(logged_variables(technology), values.T == 0, strict=True):
            if zero.any() and not technology.zero_dummies:
                raise DataError(
                    f"log({quoted(name)}) is undefined where {name} is zero, in {table.where(rows[zero])}. Drop those "
                    "rows, or pass zero_dummies=True."
                )
        return np.asarray(np.log(np.where(values > 0, values, np.nan)))


def _normalised(values: np.ndarray, technology: Technology, learnt: Learnt) -> Points:
    known = ~np.isnan(values)
    mean = np.array(learnt.of(_MEAN, lambda: np.sum(values, 0, where=known) / known.sum(0).clip(1)))
    centred = values - mean
    shifts = {"geometric_mean": 0 * mean, "minimum": -np.min(centred, 0, where=known, initial=0.0), "none": mean}
    return Points(centred, np.array(learnt.of(_SHIFT, lambda: shifts[technology.normalise])))


def _dummies(zero: np.ndarray, variables: tuple[str, ...], table: Table, rows: np.ndarray) -> dict[str, np.ndarray]:
    """Quantities that are zero in just the same rows of a fit share one."""

    def first_alike() -> list[int]:
        return [int((flags == zero.T).all(1).argmax()) if flags.any() else -1 for flags in zero.T]

    firsts = table.learnt.of(_ZEROS, first_alike)
    for name, flags, first in zip(variables, zero.T, firsts, strict=True):
        if (odd := flags if first < 0 else flags != zero[:, first]).any():
            raise DataError(
                f"No row of the fit has the zeros that {name} and the other quantities have in "
                f"{table.where(rows[odd])}, so there is no dummy for them. Drop those rows, or fit with them."
            )
    return {f"I({quoted(variables[first])} == 0)": zero[:, first] for first in dict.fromkeys(firsts) if first >= 0}


def _parse_controls(controls: list[str]) -> Formula:
    try:
        return Formula.parse(f"response ~ {' + '.join(controls) or '1'}")
    except SpecificationError as error:
        raise SpecificationError(f"The controls are not valid. {error}") from None


def _single_factor(control: str) -> Expression:
    formula = _parse_controls([control])
    if len(formula.terms) != 1 or len(formula.terms[0].factors) != 1:
        raise SpecificationError(
            f"A control in a block, or in scale_controls, must be one variable, such as log(size), not {control!r}."
        )
    return next(iter(formula.factors.values()))


def _as_term(part: Expression) -> str:
    return quoted(part.text) if part.columns == [part.text] else part.text
