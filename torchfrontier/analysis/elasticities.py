"""A fitted technology's first derivatives, with errors by the delta method."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from torchfrontier.data.points import Points
from torchfrontier.data.technology import arguments_of, function_sign, growing_variables, minimises, scaled_variables
from torchfrontier.data.translog import Translog

Centre = Literal["mean", "median"]


class ElasticityEstimate(NamedTuple):
    value: np.ndarray  # [row]
    error: np.ndarray


@dataclass(frozen=True)
class Surface:
    """A fitted technology at some points. A row's slopes mix sets of slopes, of which most models have one."""

    translog: Translog
    points: Points
    slopes: np.ndarray  # [row, term]
    weights: np.ndarray  # [row, set]
    cov: np.ndarray  # [set, term, set, term]

    @cached_property
    def z(self) -> np.ndarray:
        return self.translog.values(self.points)

    @property
    def sign(self) -> int:
        """Turns a rise in F into a rise in productivity."""
        return -1 if minimises(self.translog.technology) else 1

    def at(self, centre: Centre, parts: np.ndarray) -> "Surface":
        """A row for each part: the centre of its logs, with its mean slopes. Zero quantities do not count."""
        centred = pd.DataFrame(self.points.centred).groupby(parts).agg(centre).to_numpy()
        slopes, weights = (pd.DataFrame(rows).groupby(parts).mean().to_numpy() for rows in (self.slopes, self.weights))
        return replace(self, points=self.points._replace(centred=centred), slopes=slopes, weights=weights)

    def direction(self, *names: str) -> np.ndarray:
        """[row, variable]: how z moves as these variables grow in proportion, or as time passes if none is named."""
        step = self.translog.indicator(names) if names else np.eye(len(self.translog.variables))[-1]
        return self.translog.filled(step, self.points.zero)

    def slope(self, direction: np.ndarray) -> np.ndarray:
        """[row]: F's derivative in this direction."""
        by_terms = (self.translog.derivatives(self.z, direction) * self.slopes).sum(1)
        return np.asarray(by_terms - direction @ self.translog.response.weights)

    def error(self, direction: np.ndarray) -> np.ndarray:
        """[row]: the standard error of `slope`, which is linear in the slopes."""
        jacobian = self.translog.derivatives(self.z, direction)
        variance, used = np.zeros(len(jacobian)), self.weights != 0
        for one, rows in enumerate(used.T):
            others = used[rows].any(0)  # of many sets, a row usually has one
            own, weights = jacobian[rows], self.weights[rows]
            covariances = (np.tensordot(own, self.cov[one][:, others], 1) * own[:, None]).sum(2)
            variance[rows] += weights[:, one] * (covariances * weights[:, others]).sum(1)
        return np.asarray(np.sqrt(variance.clip(0)))

    def elasticity(self, name: str) -> np.ndarray:
        """[row]: of output, of cost or of the distance. It is 0 for a quantity that is zero."""
        return np.asarray(self.slope(self.direction(name)) * function_sign(self.translog.technology) + 0.0)  # not −0


def estimates(surface: Surface) -> list[tuple[str, ElasticityEstimate]]:
    """Each elasticity, returns to scale and, with a trend, the rate of technical change."""
    technology = surface.translog.technology
    found = [
        (name, ElasticityEstimate(surface.elasticity(name), surface.error(surface.direction(name))))
        for name in arguments_of(technology)
    ]
    if technology.scale_controls:
        found.append(("returns_to_density", _returns(surface, scaled_variables(technology))))
    found.append(("returns_to_scale", _returns(surface, growing_variables(technology))))
    time = surface.direction()
    if technology.trend != "none":
        found.append(("technical_change", ElasticityEstimate(surface.sign * surface.slope(time), surface.error(time))))
    return found


def _returns(surface: Surface, growing: tuple[str, ...]) -> ElasticityEstimate:
    scaling = surface.direction(*growing)
    scale, error = surface.slope(scaling), surface.error(scaling)
    if minimises(surface.translog.technology):  # that is the elasticity of cost or inputs to output
        return ElasticityEstimate(1 / scale, error / scale**2)
    return ElasticityEstimate(scale, error)


def constant_returns_everywhere(translog: Translog) -> tuple[np.ndarray, np.ndarray]:
    """R and r in Rβ = r. The elasticity of scale is affine in z: it must be 1 at the origin, and have no slope."""
    growing = growing_variables(translog.technology)
    scaling, axes = translog.indicator(growing)[None], np.eye(len(translog.variables))
    rows = np.vstack([translog.derivatives(0 * scaling, scaling), translog.second_derivatives(axes, scaling)])
    return rows, np.eye(len(rows))[0]
