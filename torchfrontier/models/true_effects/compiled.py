"""The distribution of inefficiency given the data, with kernels for all that scores and their limits need."""

from functools import cache, cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfrontier.core.compiled.packing import WIDTH, RowsKept, array
from torchfrontier.core.compiled.threads import in_threads
from torchfrontier.core.records import Residuals
from torchfrontier.models.composed import compiled
from torchfrontier.models.composed.hypotheses import Gains
from torchfrontier.models.composed.row_errors import RowErrors
from torchfrontier.models.true_effects.likelihood import FirmErrors, Integral, lattice


@cache
def rule(nodes: int) -> np.ndarray:
    """The nodes of one of the three panels, and then their weights."""
    places, weights = np.polynomial.legendre.leggauss(nodes // 3)
    return np.concatenate([(places + 1) / 2, weights / 2])


class CompiledIntegral(Integral):
    _at: Residuals[Gains]
    _errors: RowErrors

    @staticmethod
    def of(firms: FirmErrors, nodes: int, at: Residuals[Gains], errors: RowErrors) -> "CompiledIntegral":
        found = torch.from_numpy(_placed(at, errors, nodes))[:, :, None]
        (xi, widths, mass), loglik = found[..., :-2].chunk(3, -1), found[..., -2]
        integral = CompiledIntegral(firms, nodes, loglik, xi, mass.log(), found[..., -1:], widths)
        integral._at, integral._errors = at, errors
        return integral

    def refined(self) -> Integral:
        return CompiledIntegral.of(self.firms, 3 * self.nodes, self._at, self._errors)

    def mean(self) -> Tensor:
        return self._expectations[..., 0] + self.expected(self.firms.persistent(self.xi).mean())

    def log_efficiency(self) -> Tensor:
        share = self._expectations[..., 1]
        # Without inefficiency a score is exactly 1.
        return share.log().masked_fill(self.mean() == 0, 0.0)

    def quantile(self, probability: Tensor | float) -> Tensor:
        from torchfrontier.models.true_effects import score_kernel

        if isinstance(probability, Tensor):
            return super().quantile(probability)
        out, points = np.zeros(self._at.values.shape), self._lattice
        arrays = self._rows, points, probability, out.reshape(len(points), -1)
        in_threads(score_kernel.quantiles, len(points), 20 * points[0].size * out.shape[2], *arrays)
        return torch.from_numpy(out)

    @cached_property
    def _rows(self) -> np.ndarray:
        firms = self.firms
        location, scale = firms.transient(torch.zeros_like(firms.size))
        rate = firms.size * scale / firms.row_error.sigma_v.square()
        parts = torch.broadcast_tensors(location, rate, torch.where(firms.mask, scale, -1.0))
        return array(torch.cat(parts, -1).flatten(0, 1))

    @cached_property
    def _lattice(self) -> np.ndarray:
        first, second = lattice(self.xi)
        xi = self.refined().effect_quantile(first)
        h = self.firms.persistent(xi).quantile(second) if "sigma_h" in self._at.params else torch.zeros_like(xi)
        return _in_lanes(xi, h, torch.full_like(xi, 1 / len(first)))

    @cached_property
    def _expectations(self) -> Tensor:
        from torchfrontier.models.true_effects import score_kernel

        mass, out = self.log_mass.exp(), np.zeros((*self._at.values.shape, 2))
        nodes = _in_lanes(self.xi, mass, mass * self.firms.persistent(self.xi).log_efficiency().exp())
        arrays = self._rows, nodes, out.reshape(len(nodes), -1, 2)
        in_threads(score_kernel.expectations, len(nodes), 10 * nodes[0].size * out.shape[2], *arrays)
        return torch.from_numpy(out)


def _in_lanes(*parts: Tensor) -> np.ndarray:
    joined = torch.cat(parts, 2).flatten(0, 1)
    return array(pad(joined, (0, -joined.shape[-1] % WIDTH)).unflatten(-1, (-1, WIDTH)))


def _placed(at: Residuals[Gains], errors: RowErrors, nodes: int) -> np.ndarray:
    """A parameter that varies by row is its own determinant. The unit is the residuals' root mean square."""
    from torchfrontier.core.compiled import cells
    from torchfrontier.models.true_effects import kernel

    values, pattern = at.values.double(), at.pattern
    unit = (values.square().sum((1, 2)) / pattern.nobs).sqrt()[:, None, None]
    params, columns = [], []
    for parameter in errors.parameters:
        value = at.params[parameter.name]
        value = value - unit.log() if parameter.name.startswith("log_") else value / unit
        params.append(value if parameter.terms is None else torch.ones_like(unit))
        columns += [] if parameter.terms is None else [value.expand_as(values)[..., None]]
    params += [at.params.get(name, 0 * unit) / unit for name in ("sigma_w", "sigma_h")]
    x = torch.cat([values.new_empty(*values.shape, 0), *columns], -1)
    packed = cells.pack(values / unit, x, pattern.mask, RowsKept.OBSERVED).cells
    terms = (part is not None for part in (errors.log_sigma_v, errors.log_sigma_u, errors.mu))
    options = np.array([compiled.family(errors.distribution), 0, *terms, 0, 0, 0], np.int64)

    count = nodes // 3 * 3
    out = np.zeros((*values.shape[:2], 3 * count + 2))
    out[..., count : 3 * count] = 1 / count  # for firms without rows
    arrays = packed, array(torch.cat(params, -1)[:, 0]), options, rule(nodes), out
    in_threads(kernel.placed, len(packed) * packed.shape[1], 4 * nodes * packed[0, 0].size, *arrays)
    out[..., -2] -= array(pattern.counts * unit[..., 0].log())
    return out
