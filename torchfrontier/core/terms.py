"""Options that name variables, and the design matrices that they stand for.

Such an option is a one-sided formula. On tensors the columns of `x` are called x0, x1, … and those of `z` z0, z1, ….
`torchfrontier.fit` takes a table's own names, and rewrites the option in these.
"""

import re
from collections.abc import Sequence
from typing import Annotated, NamedTuple

import torch
from torch import Tensor

from torchfrontier.core.errors import SpecificationError
from torchfrontier.core.numerics.linalg import cholesky, cross_products, diagonal, inverse_factor, matvec
from torchfrontier.core.options import Among
from torchfrontier.core.pattern import ObservationPattern

Regressors = Annotated[str, Among("x")]
"""Some of the frontier's own terms."""
Covariates = Annotated[str, Among("z")]
"""Other variables, such as determinants of inefficiency or instruments."""

_PART = re.compile(r"\s*([-+~])\s*([xz]\d+|[01])\s*")


class Terms(NamedTuple):
    """The columns that a one-sided formula picks, and whether it has a constant.

    Attributes
    ----------
    columns : tuple
        Their places in x or in z.
    constant : bool
        Whether there is one too.

    Examples
    --------
    >>> from torchfrontier import extend
    >>> extend.Terms.of("~ z0 + z2")
    Terms(columns=(0, 2), constant=True)
    """

    columns: tuple[int, ...]
    constant: bool

    @staticmethod
    def of(formula: str, among: str = "z") -> "Terms":
        columns, constant = [], True
        for sign, name in _PART.findall(formula):
            if name in "01":
                constant = (name == "1") != (sign == "-")
            elif name[0] == among and sign != "-":
                columns.append(int(name[1:]))
            else:
                raise _not_on_tensors(formula, among)
        if _PART.sub("", formula):
            raise _not_on_tensors(formula, among)
        return Terms(tuple(dict.fromkeys(columns)), constant)

    def formula(self, among: str) -> str:
        return "~ " + " + ".join([str(int(self.constant)), *(f"{among}{column}" for column in self.columns)])

    @property
    def size(self) -> int:
        return self.constant + len(self.columns)

    def values(self, variables: Tensor, pattern: ObservationPattern) -> Tensor:
        """The columns of [batch, firm, time, m] as [batch, column, firm, time] in float64, zero where unobserved."""
        return pattern.observed(columns_of(variables.movedim(-1, 1), self.columns).double())

    def design(self, variables: Tensor, pattern: ObservationPattern) -> Tensor:
        """The same after the constant, if there is one."""
        return _after_constant(self.values(variables, pattern), self.constant, pattern)


class DesignScaling(NamedTuple):
    """The map that makes a design's columns orthonormal, so that their units never reach a model."""

    mean: Tensor  # [batch, column]; zero without a constant
    covariance: Tensor  # [batch, column, column], about that mean
    inverse: Tensor  # of its lower triangular factor
    full_rank: Tensor  # [batch]
    constant: bool

    @staticmethod
    def of(terms: Terms, variables: Tensor, pattern: ObservationPattern) -> "DesignScaling":
        values, nobs = terms.values(variables.detach(), pattern), pattern.nobs[:, None]
        mean = pattern.weighted(values).sum((2, 3)) / nobs * terms.constant
        covariance = (
            cross_products(pattern.weighted(pattern.observed(values - mean[..., None, None]), 0.5)) / nobs[..., None]
        )
        factor, definite = cholesky(covariance)
        rounding = (16 * torch.finfo(variables.dtype).eps * mean).square()
        independent = diagonal(factor).square() > torch.maximum(1e-12 * diagonal(covariance), rounding)
        return DesignScaling(mean, covariance, inverse_factor(factor), definite & independent.all(-1), terms.constant)

    def design(self, terms: Terms, variables: Tensor, pattern: ObservationPattern) -> Tensor:
        """[batch, column, firm, time], with the constant first. Each column has a mean square of 1."""
        values = pattern.observed(terms.values(variables, pattern) - self.mean[..., None, None])
        values = (self.inverse @ values.flatten(2)).view(values.shape)
        return _after_constant(values, self.constant, pattern)

    def coefficients(self) -> Tensor:
        """A such that coefficients on the original columns are A times those on the standardised ones."""
        if not self.constant:
            return self.inverse.mT
        matrix = torch.nn.functional.pad(self.inverse.mT, (1, 0, 1, 0))
        matrix[:, 0, 0], matrix[:, 0, 1:] = 1.0, -matvec(self.inverse, self.mean)
        return matrix


def _after_constant(values: Tensor, constant: bool, pattern: ObservationPattern) -> Tensor:
    ones = pattern.mask[:, None].expand(-1, int(constant), *values.shape[2:])
    return torch.cat([ones.to(values.dtype), values], 1)


def _not_on_tensors(formula: str, among: str) -> SpecificationError:
    return SpecificationError(
        f"On tensors the formula {formula!r} must be a sum of columns of the panel's {among}, such as "
        f"'~ {among}0 + {among}1'. To use a table's own names, call torchfrontier.fit."
    )


def columns_of(variables: Tensor, columns: Sequence[int]) -> Tensor:
    """Of [batch, column, ...]."""
    if list(columns) == list(range(variables.shape[1])):
        return variables
    return torch.cat([variables[:, :0], *(variables[:, column, None] for column in columns)], 1)
