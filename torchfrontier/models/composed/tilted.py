"""The density proportional to w^(P − 1) exp(zw − w²/2) on w > 0, which gamma inefficiency has given the residuals.

Its integral I(z, P) is a parabolic cylinder function. It is found by the trapezoidal rule in log w, on nodes that
are close around the peak and standard deviation out along the left tail, which is long when P is small.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchfrontier.core.numerics.batching import blockwise, items_per_block
from torchfrontier.core.optimise import derivatives
from torchfrontier.models.composed.integration import crossing, gauss_legendre

NODES = 48
DEPTH = 32.0
"""Where the log density has fallen by this much, the rest is ignored."""


class _Axis(NamedTuple):
    """The variable of integration s, with log(w / peak) = width · (1 + 3 sinh s). Each field is [element, 1]."""

    shape: Tensor
    peak: Tensor  # the mode of the density with P + 2, which unlike that with P is never zero
    width: Tensor
    first: Tensor
    last: Tensor

    @staticmethod
    def of(z: Tensor, shape: Tensor) -> "_Axis":
        peak = _larger_root(z, shape + 1)
        width = (peak.square() + shape + 1).rsqrt()
        # Each of the log density's two falling terms gives a limit by itself, and the nearer one holds.
        normal, gamma = (2 * DEPTH + 4) ** 0.5 / peak, (2 * DEPTH / shape).sqrt()
        lowest = torch.maximum(-gamma - (DEPTH + 1) / shape, torch.log1p(-(1.1 * normal).clamp_max(1)))
        highest = torch.minimum(torch.log1p(gamma + DEPTH / (shape + 1)), torch.log1p(normal))
        return _Axis(shape, peak, width, *(((limit / width - 1) / 3).asinh() for limit in (lowest, highest)))

    def at(self, s: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """log(w / peak), w / peak − 1, and the integrand in s less a constant factor."""
        rise = s.exp()
        fall = rise.reciprocal()
        log = self.width * (1 + 1.5 * (rise - fall))
        excess = log.exp() - 1
        exponent = self.shape * log - excess * (self.shape + 1 + 0.5 * self.peak.square() * excess)
        return log, excess, exponent.clamp_min(-100).exp() * (rise + fall)

    def on_nodes(self) -> tuple[Tensor, Tensor, Tensor]:
        steps = torch.linspace(0, 1, NODES, dtype=self.peak.dtype, device=self.peak.device)
        return self.at(torch.lerp(self.first, self.last, steps))

    def up_to(self, s: Tensor, rule: tuple[Tensor, Tensor]) -> Tensor:
        nodes, weights = rule
        return (s - self.first) * (self.at(torch.lerp(self.first, s, nodes))[2] @ weights)[:, None]


def log_integral(z: Tensor, shape: Tensor) -> Tensor:
    """log I(z, P), with exact first and second derivatives.

    Those are the means and covariances of w and log w. They are summed with the value and attached as a Taylor
    series, so that no graph holds the nodes. Second derivatives of a fit need the third too, and so keep the nodes.
    """
    value, mean, mean_log, variance, covariance, variance_log = _by_element(_cumulants, z, shape).unbind(-1)
    dz, dp = z - z.detach(), shape - shape.detach()
    if derivatives.order() > 1:
        axis = _Axis.of(*(part.detach()[..., None] for part in torch.broadcast_tensors(z, shape)))
        log, excess, mass = axis.on_nodes()
        w, log_w = axis.peak * (1 + excess) - mean[..., None], axis.peak.log() + log - mean_log[..., None]
        tilt = dz[..., None] * w + dp[..., None] * log_w
        return value + dz * mean + dp * mean_log + ((mass * tilt.exp()).sum(-1) / mass.sum(-1)).log()
    return value + dz * (mean + 0.5 * variance * dz + covariance * dp) + dp * (mean_log + 0.5 * variance_log * dp)


def mode(z: Tensor, shape: Tensor) -> Tensor:
    """Zero if P < 1, where the density has a pole."""
    return torch.where(shape < 1, 0.0, _larger_root(z, (shape - 1).clamp_min(0)))


def probability_below(z: Tensor, shape: Tensor, w: Tensor) -> Tensor:
    def block(z: Tensor, shape: Tensor, w: Tensor) -> Tensor:
        axis, rule = _Axis.of(z, shape), gauss_legendre(NODES, z)
        s = (((w / axis.peak).log() / axis.width - 1) / 3).asinh().clamp(axis.first, axis.last)
        return axis.up_to(s, rule) / axis.up_to(axis.last, rule)

    return _by_element(block, z, shape, w)[..., 0]


def quantile(z: Tensor, shape: Tensor, probability: Tensor) -> Tensor:
    def block(z: Tensor, shape: Tensor, probability: Tensor) -> Tensor:
        axis, rule = _Axis.of(z, shape), gauss_legendre(NODES, z)
        wanted = probability * axis.up_to(axis.last, rule)
        s = crossing(lambda s: axis.up_to(s, rule) - wanted, axis.first, axis.last, halvings=16)
        return axis.peak * axis.at(s)[0].exp()

    return _by_element(block, z, shape, probability)[..., 0]


def _cumulants(z: Tensor, shape: Tensor) -> Tensor:
    axis = _Axis.of(z, shape)
    log, excess, mass = axis.on_nodes()
    total = mass.sum(-1, keepdim=True)

    def mean(values: Tensor) -> Tensor:
        return (mass * values).sum(-1, keepdim=True) / total

    peak, mean_excess, mean_log = axis.peak, mean(excess), mean(log)
    excess, log = excess - mean_excess, log - mean_log
    area = total * 1.5 * axis.width * (axis.last - axis.first) / (NODES - 1)
    value = shape * peak.log() + 0.5 * peak.square() - (shape + 1) + area.log()
    first = [peak * (1 + mean_excess), peak.log() + mean_log]
    return torch.cat(
        [value, *first, peak.square() * mean(excess * excess), peak * mean(excess * log), mean(log * log)], -1
    )


def _larger_root(z: Tensor, constant: Tensor) -> Tensor:
    """Of w² − zw = constant, without cancellation."""
    far = (z.abs() + (z.square() + 4 * constant).sqrt()) / 2
    return torch.where(z < 0, constant / far, far)


def _by_element(function: Callable[..., Tensor], *arguments: Tensor) -> Tensor:
    """A function of columns [element, 1], in float64 and a cache's worth at a time: [..., outputs]."""
    arguments = torch.broadcast_tensors(*arguments)
    like, columns = arguments[0], (values.detach().double().reshape(-1, 1) for values in arguments)
    result = blockwise(function, *columns, size=items_per_block("tile", 8 * NODES, like.device))
    return result.view(*like.shape, -1).to(like.dtype)
