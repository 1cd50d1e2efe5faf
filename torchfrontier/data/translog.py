"""A technology's terms, and their derivatives.

Let z hold the logs of the quantities, prices and cost, then time and any controls that lie in blocks. The response is
linear in z, and each term is a linear form of z or the product of two. Homogeneity is imposed by taking differences of
logs as those forms. The frontier is where

    F(z) = Σₖ βₖ termₖ(z) − response(z)

is constant. F's derivatives are the elasticities of a production or cost function, and minus those of a distance
function (Emvalomatis 2009, eq. 3.23–3.24).
"""

import keyword
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from torchfrontier.data.points import Points
from torchfrontier.data.technology import Technology, arguments_of, homogeneities, logged_variables

TIME = "t"


class _Form(NamedTuple):
    text: str
    weights: np.ndarray  # [variable]


@dataclass(frozen=True)
class Translog:
    """Term k is (firstₖ·z)(secondₖ·z + linearₖ). A Cobb–Douglas is the case in which all are linear."""

    technology: Technology
    variables: tuple[str, ...]
    """The technology's logged variables, the controls in its blocks, and last of all time."""
    response: _Form
    names: list[str]
    first: np.ndarray  # [term, variable]
    second: np.ndarray  # [term, variable]
    linear: np.ndarray  # [term]

    @staticmethod
    def of(technology: Technology, controls: dict[str, str]) -> "Translog":
        """controls: those in blocks, each with its name as a term."""
        forms = _Forms(technology, controls)
        slopes = forms.among(arguments_of(technology))
        terms: list[tuple[_Form, _Form | None]] = [(form, None) for form in (*slopes, *forms.among(list(controls)))]
        if technology.form == "translog":
            for block in technology.blocks or [arguments_of(technology)]:
                terms += combinations_with_replacement(forms.among(block), 2)
        if technology.trend in ("linear", "neutral", "non_neutral"):
            terms.append((forms.time, None))
        if technology.trend in ("neutral", "non_neutral") and technology.form == "translog":
            terms.append((forms.time, forms.time))
        if technology.trend in ("non_neutral", "biased"):
            terms += [(forms.time, form) for form in slopes]

        first, second = np.zeros((2, len(terms), len(forms.variables)))
        names = []
        for index, (one, other) in enumerate(terms):
            first[index] = one.weights
            if other is None:
                names.append(one.text)
            else:
                second[index] = other.weights / (2 if other is one else 1)
                names.append(f"I(0.5 * {one.text} ** 2)" if other is one else f"{one.text}:{other.text}")
        linear = np.array([other is None for _, other in terms], dtype=float)
        return Translog(technology, forms.variables, forms.response(), names, first, second, linear)

    def terms(self, z: np.ndarray) -> np.ndarray:
        """[row, term], from [row, variable]."""
        return np.asarray((z @ self.first.T) * (z @ self.second.T + self.linear))

    def derivatives(self, z: np.ndarray, direction: np.ndarray) -> np.ndarray:
        """[row, term]: those of the terms as each row's z moves in its direction."""
        by_first = (direction @ self.first.T) * (z @ self.second.T + self.linear)
        return np.asarray(by_first + (z @ self.first.T) * (direction @ self.second.T))

    def second_derivatives(self, one: np.ndarray, other: np.ndarray) -> np.ndarray:
        """[row, term], in two directions. They are the same at every z."""
        return np.asarray(
            (one @ self.first.T) * (other @ self.second.T) + (other @ self.first.T) * (one @ self.second.T)
        )

    def indicator(self, names: Iterable[str]) -> np.ndarray:
        """[variable]: the direction in which these logged variables grow in proportion."""
        direction = np.zeros(len(self.variables))
        direction[[self.variables.index(name) for name in names]] = 1
        return direction

    def values(self, points: Points) -> np.ndarray:
        """Zeros are filled in before the shift, so that the fit depends on neither units nor normalisation."""
        return np.asarray(self.filled(points.centred, points.zero) + points.shift)

    def filled(self, values: np.ndarray, zero: np.ndarray) -> np.ndarray:
        """[row, variable], with a stand-in for the log of each zero quantity. Being linear, it serves directions too.

        The stand-in is 0, as in Battese (1997). Among variables in which the function is homogeneous it is the mean of
        the row's other logs, which keeps homogeneity whichever is the numeraire.
        """
        values = np.where(zero, 0.0, values)
        for homogeneity in homogeneities(self.technology) if zero.any() else ():
            members = self.indicator(homogeneity.names)
            values = values + zero * members * (values @ members / (~zero @ members))[:, None]
        return values


class _Forms:
    """The linear forms of which a technology's terms are made."""

    def __init__(self, technology: Technology, controls: dict[str, str]) -> None:
        self.variables = (*logged_variables(technology), *controls, TIME)
        identity = np.eye(len(self.variables))
        self.time = _Form(TIME, identity[-1])
        self._unit = dict(zip(self.variables[:-1], identity[:-1], strict=True))
        self._controls, self._homogeneities = controls, homogeneities(technology)

    def among(self, names: Sequence[str]) -> list[_Form]:
        """A basis of the forms in these variables that no homogeneous scaling changes."""
        divisors: dict[str, str] = {}
        for homogeneity in self._homogeneities:
            if held := [name for name in names if name in homogeneity.names]:
                divisors |= dict.fromkeys(held, homogeneity.numeraire if homogeneity.numeraire in held else held[-1])
        return [
            self._ratio(name, [divisors[name]] if name in divisors else [])
            for name in names
            if divisors.get(name) != name
        ]

    def response(self) -> _Form:
        explained, *others = (homogeneity.numeraire for homogeneity in self._homogeneities)
        return self._ratio(explained, others)

    def _ratio(self, name: str, divisors: list[str]) -> _Form:
        text = self._controls.get(name) or f"log({' / '.join(map(quoted, [name, *divisors]))})"
        return _Form(text, self._unit[name] - sum(self._unit[divisor] for divisor in divisors))


def quoted(column: str) -> str:
    """A column's name as a formula spells it."""
    return column if column.isidentifier() and not keyword.iskeyword(column) else f"`{column}`"
