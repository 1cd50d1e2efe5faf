"""The expressions inside a formula's terms, such as log(capital / labour).

They are written in Python's syntax but never run as Python. This module walks the syntax tree and knows only columns,
literals, arithmetic, comparisons and the functions listed here, so a formula from someone else is only data.
"""

import ast
import math
import operator
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from torchfrontier.core.errors import DataError, SpecificationError, unknown, warn
from torchfrontier.data.limits import MOST_OPERATIONS, TOO_DEEP
from torchfrontier.data.rows import Table, if_missing, plain, show

_FUNCTIONS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "log": np.log,
    "log2": np.log2,
    "log10": np.log10,
    "log1p": np.log1p,
    "exp": np.exp,
    "sqrt": np.sqrt,
    "abs": np.abs,
}
_SAMPLE_DEPENDENT: dict[str, Callable[[np.ndarray], tuple[float, float]]] = {  # an origin and a unit
    "center": lambda values: (values.mean(), 1.0),
    "scale": lambda values: (values.mean(), values.std(ddof=1) if np.ptp(values) else np.inf),
}
_NAMES = (*_FUNCTIONS, *_SAMPLE_DEPENDENT)
_BASES = {"log": math.e, "log2": 2.0, "log10": 10.0}
_DOMAINS = {"log": "<= 0", "log2": "<= 0", "log10": "<= 0", "log1p": "<= -1", "sqrt": "< 0"}
_ARITHMETIC: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
}
_COMPARISONS: dict[type, Callable[[Any, Any], Any]] = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
_QUOTED = re.compile(r"""('[^']*'|"[^"]*")|`([^`]*)`""")
_LOOKS_NUMERIC = r"\s*[-+−$€£(]*\s*[.,]?\d[\d\s.,'’]*(?:[eE][-+]?\d+)?\s*[%)]?\s*"


@dataclass(frozen=True)
class Expression:
    """A checked expression. In its tree, names are columns and calls have one argument and a plain function name."""

    text: str
    tree: ast.expr

    @staticmethod
    def column(name: str) -> "Expression":
        return Expression(name, ast.Name(name))

    @staticmethod
    def parse(text: str) -> "Expression":
        quoted: dict[str, str] = {}

        def stand_in(match: re.Match[str]) -> str:
            if match[1]:
                return match[1]
            name = f"__quoted_{len(quoted)}"
            quoted[name] = match[2]
            return name

        return Expression(text, _allowed(ast.parse(_QUOTED.sub(stand_in, text), mode="eval").body, quoted, text))

    @property
    def columns(self) -> list[str]:
        functions = {node.func for node in ast.walk(self.tree) if isinstance(node, ast.Call)}
        return [node.id for node in ast.walk(self.tree) if isinstance(node, ast.Name) and node not in functions]

    @property
    def function(self) -> str | None:
        """The outermost one."""
        return _function(self.tree)

    @property
    def is_column(self) -> bool:
        return isinstance(self.tree, ast.Name)

    @property
    def learns_from_sample(self) -> bool:
        return any(_function(node) in _SAMPLE_DEPENDENT for node in ast.walk(self.tree))

    def evaluate(self, table: Table, rows: np.ndarray) -> "np.ndarray | pd.Categorical[Any]":
        """Finite numbers, or categories, at these positions of the table."""
        tree = self.tree
        if isinstance(tree, ast.Call) and _function(tree) == "C":
            return self._categories(_Evaluation(table, rows).raw(tree.args[0]), table, rows)
        if isinstance(tree, ast.Name) and table.learnt.fixed:  # the fit has settled what kind of column it is
            labelled = self.text in table.learnt.values
            return (
                self._categories(table.column(tree.id).iloc[rows], table, rows)
                if labelled
                else self.numbers(table, rows)
            )
        if isinstance(tree, ast.Name) and _holds_labels(table.column(tree.id)):
            categories = self._categories(table.column(tree.id).iloc[rows], table, rows)
            if "NA" in categories.categories and not all(str(label).isupper() for label in categories.categories):
                warn(
                    f"NA counts as a category of {tree.id}. If it marks missing values, read the file with "
                    f"missing='NA' (--missing NA on the command line); if it is a name, write C({tree.id})."
                )
            return categories
        if isinstance(tree, ast.Name) and _holds_codes(table.column(tree.id)):
            raise DataError(
                f"The column {tree.id!r} holds numbers stored as text. Write I({tree.id}) for the numbers, or "
                f"C({tree.id}) if they are categories."
            )
        return self.numbers(table, rows)

    def numbers(self, table: Table, rows: np.ndarray) -> np.ndarray:
        return _Evaluation(table, rows).numbers(self.tree)

    def amounts(self, table: Table, rows: np.ndarray) -> np.ndarray:
        """What a response measures, in its own units: c for log(c) or log(c / w), and exp(r) for any other r."""
        tree = self.tree
        if isinstance(tree, ast.Call) and _function(tree) in _BASES:
            inside = tree.args[0]
            while isinstance(inside, ast.BinOp) and isinstance(inside.op, ast.Div):
                inside = inside.left
            return np.asarray(np.abs(_Evaluation(table, rows).numbers(inside)))
        with np.errstate(over="ignore"):
            return np.asarray(np.exp(self.numbers(table, rows)))

    @property
    def log_base(self) -> float:
        """The natural logarithm of the base in which a response is taken to be."""
        return math.log(_BASES.get(_function(self.tree) or "log", math.e))

    def _categories(self, values: Any, table: Table, rows: np.ndarray) -> "pd.Categorical[Any]":
        """Only the categories that occur in a fit, sorted unless the column has an order of its own."""
        codes, found = pd.factorize(pd.Series(values), sort=True)
        levels = table.learnt.of(self.text, lambda: found)
        if table.learnt.fixed:
            places = {plain(level): place for place, level in enumerate(levels)}
            codes = np.array([places.get(plain(label), -1) for label in found])[codes]
            if (codes < 0).any():
                raise DataError(
                    f"{self.text} is {show(pd.Series(values).iloc[(codes < 0).argmax()])} in "
                    f"{table.where(rows[codes < 0])}, and the fit has no coefficient for that. Drop those rows, or fit "
                    "a model without this term: a trend, unlike period dummies, carries on into later periods."
                )
        return pd.Categorical.from_codes(codes, pd.Index(levels))


def _function(node: ast.AST) -> str | None:
    return node.func.id if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) else None


def _allowed(node: ast.expr, quoted: dict[str, str], text: str, depth: int = 0) -> ast.expr:
    """A new tree of allowed nodes only."""
    if depth > MOST_OPERATIONS:
        raise SpecificationError(TOO_DEEP)

    def check(child: ast.expr) -> ast.expr:
        return _allowed(child, quoted, text, depth + 1)

    match node:
        case ast.Name(name):
            return ast.Name(quoted.get(name, name))
        case ast.Attribute(ast.Name() | ast.Attribute() as owner, name):  # R's names, such as gdp.real
            dotted = check(owner)
            assert isinstance(dotted, ast.Name)
            return ast.Name(f"{dotted.id}.{name}")
        case ast.Constant(int() | float() | str()):
            return node
        case ast.UnaryOp(sign, operand) if type(sign) in _ARITHMETIC:
            return ast.UnaryOp(sign, check(operand))
        case ast.BinOp(left, sign, right) if type(sign) in _ARITHMETIC:
            return ast.BinOp(check(left), sign, check(right))
        case ast.BinOp(op=ast.BitXor()):
            raise SpecificationError(f"In the term {text}, write a power with ** and not with ^.")
        case ast.Compare(left, [sign], [right]) if type(sign) in _COMPARISONS:
            return ast.Compare(check(left), [sign], [check(right)])
        case ast.Call(function, arguments, keywords):
            name = re.sub(r"^(np|numpy)\.", "", ast.unparse(function))
            if name not in (*_NAMES, "I", "C"):
                raise SpecificationError(f"In the term {text}: " + unknown("function", name, [*_NAMES, "I", "C"]))
            if len(arguments) != 1 or keywords:
                raise SpecificationError(f"In the term {text}, {name} takes exactly one argument.")
            return ast.Call(ast.Name(name), [check(arguments[0])], [])
    raise SpecificationError(
        f"The term {text} is not allowed in a formula, which holds only columns, numbers, + - * / **, comparisons and "
        f"the functions {', '.join(_NAMES)}, I and C. Compute it as a column of the data instead."
    )


@dataclass(frozen=True)
class _Evaluation:
    table: Table
    rows: np.ndarray

    def raw(self, node: ast.expr) -> Any:
        """A column or a literal as it is, for comparing or as categories."""
        if isinstance(node, ast.Name):
            return self.table.column(node.id).iloc[self.rows].reset_index(drop=True).infer_objects()
        if isinstance(node, ast.Constant) and isinstance(node.value, str):
            return node.value
        return self.numbers(node)

    def numbers(self, node: ast.expr) -> np.ndarray:
        with np.errstate(all="ignore"):
            values = np.broadcast_to(np.asarray(self._compute(node), dtype=float), self.rows.shape)
        finite = np.isfinite(values)
        if not finite.all():
            raise DataError(self._not_finite(node, self.rows[~finite]))
        return values

    def _compute(self, node: ast.expr) -> Any:
        match node:
            case ast.Name(name):
                return self._column(name)
            case ast.Constant(int() | float() as number):
                return float(str(number + 0))  # through text, where an enormous integer becomes infinite
            case ast.UnaryOp(sign, operand):
                return _ARITHMETIC[type(sign)](self.numbers(operand))
            case ast.BinOp(left, sign, right):
                return _ARITHMETIC[type(sign)](self.numbers(left), self.numbers(right))
            case ast.Compare(left, [sign], [right]):
                return self._compare(node, left, _COMPARISONS[type(sign)], right)
            case ast.Call(ast.Name(name), [argument]) if name in _SAMPLE_DEPENDENT:
                values = self.numbers(argument)
                origin, unit = self.table.learnt.of(ast.unparse(node), lambda: _SAMPLE_DEPENDENT[name](values))
                return (values - origin) / unit
            case ast.Call(ast.Name(name), [argument]) if name != "C":
                return self.numbers(argument) if name == "I" else _FUNCTIONS[name](self.numbers(argument))
        raise SpecificationError(f"{ast.unparse(node)} is not a number, but the formula uses it as one.")

    def _compare(self, node: ast.expr, left: ast.expr, compare: Callable[[Any, Any], Any], right: ast.expr) -> Any:
        sides = [self.raw(side) for side in (left, right)]
        numeric = [pd.api.types.is_numeric_dtype(np.asarray(side)) for side in sides]
        try:
            if numeric[0] == numeric[1]:
                return compare(*sides)
        except (TypeError, ValueError):
            pass
        raise DataError(
            f"{ast.unparse(node)} compares values of different kinds. Compare numbers with numbers and text with text."
        )

    def _column(self, name: str) -> np.ndarray:
        column = self.table.column(name).iloc[self.rows]
        if column.dtype.kind in "biuf":
            return column.to_numpy(dtype=float)
        if column.dtype.kind in "mMc" or isinstance(column.dtype, pd.PeriodDtype):
            raise DataError(
                f"The column {name!r} holds {column.dtype} values, not real numbers. Make a numeric column from it."
            )
        values = self.table.column(name).astype(object)  # all rows, since text in any makes the whole column text
        converted = pd.to_numeric(values, errors="coerce")
        text = (converted.isna() & values.notna()).to_numpy()
        if text.any():
            # One word keeps a reader from converting decimal commas, which are then not the fault.
            words = text & ~values.astype(str).str.fullmatch(_LOOKS_NUMERIC).to_numpy(dtype=bool, na_value=False)
            text = words if words.any() else text
            raise DataError(
                f"The column {name!r} has text such as {show(values[text].iloc[0])} where a number is needed, in "
                f"{self.table.where(np.flatnonzero(text))}. Correct those values or leave them empty; if the column "
                f"holds categories, write C({name}).{if_missing(values[text].iloc[0])}"
            )
        return converted.iloc[self.rows].to_numpy(dtype=float)

    def _not_finite(self, node: ast.expr, rows: np.ndarray) -> str:
        text, where, function = ast.unparse(node), self.table.where(rows), _function(node)
        if isinstance(node, ast.Call) and function in _DOMAINS:
            condition = f"{ast.unparse(node.args[0])} {_DOMAINS[function]}"
            return f"{text} is undefined where {condition}, in {where}. Correct or drop those rows."
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Div):
            return (
                f"{text} is undefined where {ast.unparse(node.right)} is zero, in {where}. Correct or drop those rows."
            )
        return f"{text} is not a finite number in {where}. Correct or drop those rows."


def _holds_labels(column: "pd.Series[Any]") -> bool:
    """Whether a column holds categories. One number among its text makes it a numeric column with mistakes in it."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return True
    if column.dtype.kind in "biufcmM" or isinstance(column.dtype, pd.PeriodDtype):
        return False
    distinct = pd.Series(column.dropna().unique(), dtype=object)
    is_text = all(isinstance(value, str) for value in distinct)
    return is_text and not distinct.str.fullmatch(_LOOKS_NUMERIC).any()


def _holds_codes(column: "pd.Series[Any]") -> bool:
    """Whether a column holds text that is all numbers, such as 007, which as a term of its own could be either."""
    distinct = pd.Series(column.dropna().unique() if column.dtype.kind in "OU" else [], dtype=object)
    return any(isinstance(value, str) for value in distinct) and not pd.to_numeric(distinct, errors="coerce").hasnans
