"""Formulas. formulaic does the algebra of terms and the coding of categories, and is given no code to run."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any, NamedTuple

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import ASTNode, Factor, Term, Token

from torchfrontier.core.errors import DataError, SpecificationError, count, shorten, unknown
from torchfrontier.core.options import checked
from torchfrontier.core.terms import Covariates, Terms
from torchfrontier.data.expression import Expression
from torchfrontier.data.learnt import Learnt
from torchfrontier.data.limits import MOST_COLUMNS, MOST_NUMBERS, TOO_DEEP, check_text, products
from torchfrontier.data.points import Points
from torchfrontier.data.rows import Table

_EXAMPLE = "such as 'log(output) ~ log(capital) + log(labour)'"
Periods = Callable[[np.ndarray], np.ndarray]
"""From rows to their places on the fit's calendar."""


class DesignMatrices(NamedTuple):
    """A formula's values on some rows."""

    y: np.ndarray  # [row]
    x: np.ndarray  # [row, k], without a constant
    names: list[str]
    categorical: bool
    z: np.ndarray  # [row, m]: the other variables that the model's options name
    covariates: list[str]
    options: dict[str, str]  # those options, rewritten in the columns x0, x1, … and z0, z1, …
    points: "Points | None" = None  # a technology's variables
    means: int = 0  # how many of the last columns of x are firms' means
    amounts: np.ndarray | None = None  # [row]: the cost or the output behind the response, in its own units
    learnt: Learnt | None = None

    def on(self, rows: np.ndarray | slice) -> "DesignMatrices":
        amounts = None if self.amounts is None else self.amounts[rows]
        return self._replace(y=self.y[rows], x=self.x[rows], z=self.z[rows], amounts=amounts)

    def averaged(self, firm: np.ndarray) -> "DesignMatrices":
        """With each firm's mean in the columns that are to hold those."""
        if not self.means:
            return self
        means = pd.DataFrame(self.x[:, -self.means :]).groupby(firm).transform("mean").to_numpy()
        return self._replace(x=np.hstack([self.x[:, : -self.means], means]))


@dataclass(frozen=True)
class Formula:
    text: str
    response: Expression
    factors: dict[str, Expression]
    terms: tuple[Term, ...]
    """The right-hand side, with each factor looked up by its text."""
    has_constant: bool
    options: dict[str, tuple["Formula", str]] = field(default_factory=dict)
    """The formulas among a model's options, each with the tensor whose columns it picks."""
    correlated: "Formula | None" = None
    """The terms whose means by firm join the regressors (Mundlak 1978)."""

    @staticmethod
    def parse(text: str) -> "Formula":
        if not isinstance(text, str):
            raise SpecificationError(f"The formula comes first and is text, {_EXAMPLE}, not {type(text).__name__}.")
        check_text(text)
        try:
            return _parse(text)
        except (RecursionError, MemoryError):  # of Python's own parser
            raise SpecificationError(TOO_DEEP) from None
        except (FormulaicError, SyntaxError) as error:
            reason = error.msg if isinstance(error, SyntaxError) else re.split(r"\n|(?<=\.) ", str(error))[0]
            raise SpecificationError(
                f"The formula {shorten(text)!r} cannot be read: {reason.rstrip('.')}. Write it as response ~ terms, "
                f"{_EXAMPLE}, with `backticks` around a column name that has spaces or symbols or is a Python keyword."
            ) from None

    def with_options(self, options: dict[str, tuple[str, str]]) -> "Formula":
        parsed = {}
        for name, (text, among) in options.items():
            try:
                parsed[name] = Formula.parse(f"{name} {text}" if text.startswith("~") else text), among
            except SpecificationError as error:
                raise SpecificationError(f"The option {name} is not valid. {error}") from None
        return replace(self, options=parsed)

    def with_means(self, correlated: str | None) -> "Formula":
        if correlated is None:
            return self
        text = checked("correlated", correlated, Covariates)
        parsed = self.with_options({"correlated": (text, "z")}).options["correlated"][0]
        if not parsed.terms:
            raise SpecificationError("correlated names no term. Pass some, such as '~ log(output)', or leave it out.")
        for part in parsed.factors.values():
            if part.text == self.response.text or set(part.columns) & set(self.explained):
                raise SpecificationError(
                    f"correlated names {part.text}, whose mean holds the very inefficiency that is to be measured. "
                    "Name terms that measure size, not the response."
                )
        return replace(self, correlated=parsed)

    @property
    def selection(self) -> "Formula | None":
        """The equation whose response says which rows have the frontier."""
        return self.options["selection"][0] if "selection" in self.options else None

    @property
    def explained(self) -> list[str]:
        """The columns that the response alone needs."""
        others = {name for part in self._parts[1:] for name in part.columns}
        return [name for name in self.response.columns if name not in others]

    @property
    def _parts(self) -> list[Expression]:
        others = [formula for formula, among in self.options.values() if among == "z"]
        others += [] if self.correlated is None else [self.correlated]
        return [self.response, *(part for formula in (self, *others) for part in formula.factors.values())]

    @property
    def columns(self) -> list[str]:
        """The columns of the data that it uses."""
        return list(dict.fromkeys(name for part in self._parts for name in part.columns))

    @property
    def learns_from_sample(self) -> bool:
        return any(part.learns_from_sample for part in self._parts)

    @property
    def remedy(self) -> str:
        """What to add to the advice that a term be dropped."""
        return ""

    def evaluate(
        self, table: Table, rows: np.ndarray, periods: Periods, learnt: Learnt | None = None
    ) -> DesignMatrices:
        """The response and the regressors at these positions, which must have no missing values.

        Terms in `correlated` are not yet `averaged`. learnt: what a fit took from its rows, if these are others.
        """
        table = replace(table, learnt=Learnt() if learnt is None else replace(learnt, fixed=True))
        design = self._design(table, rows, periods)._replace(learnt=table.learnt)
        for option, (formula, among) in self.options.items():
            names = [":".join(factor.expr for factor in term.factors) for term in formula.terms]
            if among == "x" and set(names) <= set(design.names):  # a technology's terms are not all in the table
                named = design._replace(names=names)
            else:
                named = formula.regressors(table, rows)
            design = _with_option(design, option, named, formula.has_constant, among)
            if formula is self.selection:
                design = _with_indicator(design, option, formula.response.text)
        if self.correlated is None:
            return design
        named = self.correlated.regressors(table, rows)
        return design._replace(
            x=np.hstack([design.x, named.x]),
            names=[*design.names, *(f"mean:{name}" for name in named.names)],
            categorical=design.categorical or named.categorical,
            means=len(named.names),
        )

    def _design(self, table: Table, rows: np.ndarray, periods: Periods) -> DesignMatrices:
        y = self.response.numbers(table, rows)
        return self.regressors(table, rows)._replace(y=y, amounts=self.response.amounts(table, rows))

    def regressors(self, table: Table, rows: np.ndarray) -> DesignMatrices:
        """A design that still lacks its response and the model's options."""
        values = {text: factor.evaluate(table, rows) for text, factor in self.factors.items()}
        levels = {text: len(value.categories) for text, value in values.items() if isinstance(value, pd.Categorical)}
        columns = sum(math.prod(levels.get(factor.expr, 1) for factor in term.factors) for term in self.terms)
        if columns > MOST_COLUMNS:
            most = f", most of them from {max(levels, key=levels.__getitem__)}" if levels else ""
            raise DataError(
                f"The formula expands to about {columns:,} columns{most}, and the limit is {MOST_COLUMNS:,}. Firms "
                "need no dummies, since every model has firm effects. Merge categories or drop terms."
            )
        if len(rows) * columns > MOST_NUMBERS:
            raise DataError(
                f"{count(len(rows), 'row')} of about {count(columns, 'column')} are past the limit of "
                f"{MOST_NUMBERS:,} numbers. Drop terms, or split the data."
            )
        names, x = self._expanded(values, len(rows), plain=not levels)
        finite = np.isfinite(x)
        if not finite.all():
            column = int(finite.all(0).argmin())
            raise DataError(f"{names[column]} overflows in {table.where(rows[~finite[:, column]])}. Rescale its parts.")
        return DesignMatrices(np.empty(0), x, names, bool(levels), x[:, :0], [], {})

    def _expanded(self, values: dict[str, Any], rows: int, *, plain: bool) -> tuple[list[str], np.ndarray]:
        """plain: whether there are no categories. Products of numbers then need no help, which would take longer."""
        if plain and not any(_is_number(factor) for term in self.terms for factor in term.factors):
            x = np.ones((rows, len(self.terms)))
            with np.errstate(all="ignore"):
                for column, term in zip(x.T, self.terms, strict=True):
                    column *= math.prod(np.asarray(values[factor.expr], dtype=float) for factor in term.factors)
            return [":".join(factor.expr for factor in term.factors) for term in self.terms], x
        # Categories are always coded against a constant: a model has either an intercept or effects that contain one.
        terms = formulaic.Formula([Term([Factor("1", eval_method="literal")]), *self.terms])
        frame = pd.DataFrame(values, index=pd.RangeIndex(rows), copy=False)
        matrix = terms.get_model_matrix(frame, context={}, output="numpy", na_action="ignore")
        return list(matrix.model_spec.column_names[1:]), np.asarray(matrix, dtype=float)[:, 1:]


def _with_option(
    design: DesignMatrices, option: str, named: DesignMatrices, constant: bool, among: str
) -> DesignMatrices:
    if among == "z":
        new = [index for index, name in enumerate(named.names) if name not in design.covariates]
        covariates = design.covariates + [named.names[index] for index in new]
        design = design._replace(z=np.hstack([design.z, named.x[:, new]]), covariates=covariates)
    available = design.names if among == "x" else design.covariates
    for name in named.names:
        if name not in available:
            raise SpecificationError(f"{option} must name terms of the formula. {unknown('term', name, available)}")
    rewritten = Terms(tuple(map(available.index, named.names)), constant).formula(among)
    return design._replace(
        categorical=design.categorical or named.categorical, options={**design.options, option: rewritten}
    )


def _with_indicator(design: DesignMatrices, option: str, name: str) -> DesignMatrices:
    """A design is of selected rows."""
    if name in design.covariates:
        raise SpecificationError(
            f"{name} is 1 in every selected row, so it can be no term of an option. Drop it there."
        )
    return design._replace(
        z=np.hstack([design.z, np.ones((len(design.z), 1))]),
        covariates=[*design.covariates, name],
        options={**design.options, option: f"z{len(design.covariates)} {design.options[option]}"},
    )


@lru_cache(32)
def _parse(text: str) -> Formula:
    _check_products(DefaultFormulaParser().get_ast(text))
    parsed = formulaic.Formula(text)
    left, right = getattr(parsed, "lhs", None), getattr(parsed, "rhs", None)
    if not isinstance(left, formulaic.SimpleFormula) or not isinstance(right, formulaic.SimpleFormula):
        raise SpecificationError(f"The formula {text!r} must be response ~ terms, with one ~ and no |, {_EXAMPLE}.")
    if len(left) != 1 or len(left[0].factors) != 1 or _is_number(left[0].factors[0]):
        raise SpecificationError(
            f"The formula {text!r} must have one response to the left of ~. Put arithmetic inside a function, as in "
            "log(cost / wage) or I(y - x)."
        )
    if len(right) > MOST_COLUMNS + 1:
        raise SpecificationError(
            f"The formula has {len(right) - 1:,} terms, and the limit is {MOST_COLUMNS:,}. Drop some."
        )
    terms = [term for term in right if not all(map(_is_number, term.factors))]
    factors = {factor.expr: _expression(factor) for term in terms for factor in term.factors if not _is_number(factor)}
    looked_up = tuple(
        Term([factor if _is_number(factor) else Factor(factor.expr, eval_method="lookup") for factor in term.factors])
        for term in terms
    )
    return Formula(text, _expression(left[0].factors[0]), factors, looked_up, len(terms) < len(right))


def _check_products(tree: ASTNode | Token | None) -> None:
    """Refuse x**2 and x:x, which the algebra of terms would turn into x, and products that would take it for ever."""
    nodes = [] if tree is None else [tree]
    for node in nodes:  # a long sum is a tree too deep for recursion
        nodes += node.args if isinstance(node, ASTNode) else ()
    factors: dict[int, set[str]] = {}
    sizes: dict[int, int] = {}
    for node in reversed(nodes):
        if isinstance(node, Token):
            factors[id(node)], sizes[id(node)] = set() if node.kind is Token.Kind.VALUE else {node.token}, 1
            continue
        sides, symbol = [factors[id(argument)] for argument in node.args], node.operator.symbol
        factors[id(node)] = under = set().union(*sides)
        repeated = under if symbol in ("**", "^") and len(under) == 1 else set()
        if symbol in (":", "*"):
            repeated = set.intersection(*sides)
        if repeated:
            name = min(repeated)
            raise SpecificationError(
                f"In a formula, {name} times itself is just {name}. For a power, write I({name} ** 2)."
            )
        sizes[id(node)] = products(node, [sizes[id(argument)] for argument in node.args])


def _is_number(factor: Factor) -> bool:
    return factor.eval_method is Factor.EvalMethod.LITERAL


def _expression(factor: Factor) -> Expression:
    is_column = factor.eval_method is Factor.EvalMethod.LOOKUP
    return Expression.column(factor.expr) if is_column else Expression.parse(factor.expr)
