"""The parameters of a mixture of frontiers.

They begin with the intercept and slopes of the average frontier, with the classes weighted by their shares. A term
that does not vary by class appears there alone. Each class's own coefficients and standard deviations follow, then the
standard deviations that the classes have in common, then the log odds. In standard units a class's coefficients are its
departures from the average along the rows of `basis`.
"""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

import torch
from torch import Tensor

from torchfrontier.core.numerics.linalg import diagonal
from torchfrontier.core.parameters import Layout, Parameter
from torchfrontier.core.sample import Scaling
from torchfrontier.core.terms import Terms
from torchfrontier.models.composed.base import PINNED
from torchfrontier.models.composed.row_errors import RowErrors
from torchfrontier.models.composed.rows import RowData
from torchfrontier.models.latent_class.search import Classes

_AT_ZERO = {
    "sigma_v": "the class shows no noise, so all of a row's distance from its frontier counts as inefficiency. "
    f"{PINNED} With common='sigma_v' the classes share their noise.",
    "sigma_u": "the class's residuals are not skewed toward inefficiency, so its rows score 1 against its frontier.",
}


def arranged(classes: Classes, departures: Tensor, errors: Tensor, odds: Tensor) -> Tensor:
    """Values [batch, class, ...] in the order of the parameters after the average frontier."""
    noise, inefficiency = errors.tensor_split([classes.errors.sigma_place], -1)
    parts = (noise, classes.common_noise), (inefficiency, classes.common_inefficiency)
    own = torch.cat([departures, *(part for part, common in parts if not common)], -1)
    return torch.cat([own.flatten(1), *(part[:, 0] for part, common in parts if common), odds[:, :-1].flatten(1)], -1)


def reported(classes: Classes, point: Tensor, rows: RowData) -> Tensor:
    """The parameters in standard units at a point of the search."""
    assert rows.basis is not None
    parts = classes.unpack(point)
    frontiers, errors = classes.decode(parts, rows)
    average = classes.shares(parts, rows)[:, None] @ frontiers
    return torch.cat([average[:, 0], arranged(classes, (frontiers - average) @ rows.basis.mT, errors, parts.odds)], -1)


def _term_names(varying: Terms) -> list[str]:
    return ["Intercept"] * varying.constant + [f"x{column}" for column in varying.columns]


@dataclass(frozen=True)
class ClassLayout(Layout):
    _: KW_ONLY
    classes: int
    varying: Terms

    @staticmethod
    def of(classes: Classes, k: int, odds: Terms | None) -> "ClassLayout":
        noise, *inefficiency = (
            parameter._replace(at_zero=_AT_ZERO.get(parameter.name, ""), suspect_at_zero=False)
            for parameter in classes.errors.parameters
        )
        common = [noise] * classes.common_noise + inefficiency * classes.common_inefficiency
        own = [Parameter(name, "location") for name in _term_names(classes.varying)]
        own += [parameter for parameter in (noise, *inefficiency) if parameter not in common]
        labels = [f"class{number}" for number in range(1, classes.number + 1)]
        declared = [parameter._replace(name=f"{label}:{parameter.name}") for label in labels for parameter in own]
        log_odds = [Parameter(f"{label}:log_odds", "ratio", terms=odds) for label in labels[:-1]]
        return ClassLayout(True, k, (*declared, *common, *log_odds), classes=classes.number, varying=classes.varying)

    @property
    def varied(self) -> list[int]:
        """The places of the varying terms among the intercept and the slopes."""
        return [0] * self.varying.constant + [1 + column for column in self.varying.columns]

    @property
    def frontiers(self) -> list[slice]:
        """Where each class's own coefficients lie."""
        if not self.varying.size:
            return [slice(0)] * self.classes
        first = (self.places[f"class{j + 1}:{_term_names(self.varying)[0]}"].start for j in range(self.classes))
        return [slice(start, start + self.varying.size) for start in first]

    def sources(self, errors: RowErrors) -> list[list[int]]:
        """For each class, the places of its coefficients and then of its error's parameters."""
        everywhere = range(self.size)
        return [
            [*everywhere[frontier]]
            + [
                place
                for parameter in errors.parameters
                for place in everywhere[self.places.get(f"class{j}:{parameter.name}") or self.places[parameter.name]]
            ]
            for j, frontier in enumerate(self.frontiers, 1)
        ]

    def names(self, slopes: list[str], covariates: Sequence[str] | None = None) -> list[str]:
        names = super().names(slopes, covariates)
        for number, place in enumerate(self.frontiers, 1):
            names[place] = [f"class{number}:{names[term]}" for term in self.varied]
        return names

    def varied_of(self, frontier: Tensor) -> Tensor:
        """The varying terms' part of [batch, 1 + k or more, ...]."""
        return torch.cat([frontier[:, :0], *(frontier[:, term, None] for term in self.varied)], 1)

    def basis(self, scaling: Scaling, *, cost: bool) -> Tensor:
        """[batch, varying term, 1 + k]: orthonormal moves of the standardised frontier in those terms alone."""
        moves = torch.nn.functional.pad(scaling.factor[:, :-1, :-1], (1, 0, 1, 0))
        moves[:, 0, 0], moves[:, 1:, 0] = 1.0, scaling.mean[:, :-1] * (-1 if cost else 1)
        orthonormal, triangle = torch.linalg.qr(self.varied_of(moves).mT)
        basis: Tensor = (orthonormal * diagonal(triangle).sign()[:, None]).mT
        return basis

    def jacobian(self, scaling: Scaling, *, cost: bool) -> Tensor:
        jacobian, frontier = super().jacobian(scaling, cost=cost), slice(1 + self.k)
        average = self.varied_of(jacobian[:, frontier, frontier])
        departure = average @ self.basis(scaling, cost=cost).mT
        for place in self.frontiers if self.varying.size else ():
            jacobian[:, place, frontier], jacobian[:, place, place] = average, departure
        return jacobian

    def in_data_units(self, params: Tensor, scaling: Scaling, *, cost: bool) -> Tensor:
        offset = torch.zeros_like(params, requires_grad=False)
        pooled = self.varied_of(super().in_data_units(offset, scaling, cost=cost))
        for place in self.frontiers:
            offset[:, place] = pooled
        return super().in_data_units(params, scaling, cost=cost) + offset
