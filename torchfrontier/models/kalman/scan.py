"""The filter and the smoother of `likelihood.py` in a number of steps that is logarithmic in the periods.

Each recursion is a running product of matrices, which is associative. That of the variances becomes linear in
homogeneous coordinates, in which an infinite variance is an ordinary point:

    one state     P = p / w,                                      held as (w, p)
    two states    P = [[p, c], [c, s]] / w and det P = d / w,     held as (w, p, c, s, d)

It takes several times the arithmetic of the loop, and so serves where a GPU would wait for the loop's launches. Series
are [..., time], and matrices [..., time, row, column].
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfrontier.core.numerics.batching import is_launch_bound
from torchfrontier.models.kalman.gains import StateSpace

_SHORTEST = 8
"""With fewer periods the loop has fewer launches."""


def pays(series: Tensor, mask: Tensor, model: StateSpace) -> bool:
    if mask.device.type != "cuda" or mask.shape[-1] < _SHORTEST or model.square_root or model.prior_variance:
        return False
    models, states = torch.broadcast_shapes(mask.shape, model.noise.shape), 1 if model.slope is None else 2
    cells = max(models.numel() * (2 if states == 1 else 5) ** 3, series.numel() * states**2)
    return is_launch_bound(mask[(0,) * mask.ndim], copies=cells)


class Scanned(NamedTuple):
    error: Tensor  # η
    variance: Tensor  # F, and 1 where that is infinite or of no use
    counted: Tensor
    gain: Tensor  # K, [..., time, state]
    transition: Tensor  # T, into each period
    carried: Tensor  # (I − KZ)T, which takes the filtered state to the next

    @staticmethod
    def of(series: Tensor, mask: Tensor, model: StateSpace) -> "Scanned":
        seen = mask.to(model.noise.dtype)
        before = seen.cumsum(-1) - seen
        running = (before > 0) & (before < seen.sum(-1, keepdim=True))  # an explosive ρ stops after the last
        rho = torch.ones_like(model.noise) if model.rho is None else model.rho
        weight, *covariances = _predicted(seen, running, rho, model).unbind(-1)[: 2 if model.slope is None else 3]

        total = torch.addcmul(covariances[0], model.noise, weight)
        if model.slope is None:
            gain = (seen * covariances[0] / total)[..., None]
            transition = (rho * running)[..., None, None]
        else:  # the first observation is taken at its word, and says nothing of the slope
            level, cross = covariances[0] + ~running, covariances[1]
            gain = torch.stack([level, cross], -1) * (seen / (total + ~running))[..., None]
            transition = _matrix([[rho * running, 1], [0, 1]])
        carried = transition - gain[..., None] * transition[..., :1, :]
        states = _recursion(gain[..., None] * series[..., None, None], carried)
        predicted = (transition[..., 0, :] * pad(states[..., :-1, :, 0], (0, 0, 1, 0))).sum(-1)

        diffuse = 0 if model.stationary or model.start is not None else gain.shape[-1]
        counted = seen * (before >= diffuse)
        variance = torch.where(counted > 0, total, 1.0) / torch.where(counted > 0, weight, 1.0)
        return Scanned(series - predicted, variance, counted, gain, transition, carried)

    def smoothing_errors(self) -> Tensor:
        """uₜ of Koopman (1993)."""
        weighted = self.error * (self.counted / self.variance)
        entering = self.transition[..., :1, :].mT * weighted[..., None, None]
        later = pad(_recursion(entering.flip(-3), self.carried.mT.flip(-3)).flip(-3)[..., 1:, :, 0], (0, 0, 0, 1))
        return weighted - (self.gain * later).sum(-1)


def _predicted(seen: Tensor, running: Tensor, rho: Tensor, model: StateSpace) -> Tensor:
    """Each period's variance given the observations before it, [..., time, coordinate]."""
    noise, level, slope, square = model.noise, model.level, model.slope, rho.square()
    if slope is None:
        update, predict = _matrix([[noise, 1], [0, noise]]), _matrix([[1, 0], [level, square]])
        variance = level / ((1 - rho) * (1 + rho)) if model.stationary else model.start
        start = _matrix([[0 * noise], [1]] if variance is None else [[1], [variance]])
    else:
        update = _matrix(
            [[noise, 1, 0, 0, 0], [0, noise, 0, 0, 0], [0, 0, noise, 0, 0], [0, 0, 0, noise, 1], [0, 0, 0, 0, noise]]
        )
        predict = _matrix(
            [
                [1, 0, 0, 0, 0],
                [level, square, 2 * rho, 1, 0],
                [0, 0, rho, 1, 0],
                [slope, 0, 0, 1, 0],
                [level * slope, square * slope, 2 * rho * slope, level + slope, square],
            ]
        )
        start = _matrix([[0 * noise], [0], [0], [0], [1]])
    identity = torch.eye(update.shape[-1], dtype=seen.dtype, device=seen.device)
    steps = torch.where(pad(seen[..., :-1], (1, 0))[..., None, None] > 0, _times(predict, update), predict)
    steps = torch.where(running[..., None, None], steps, identity)
    for reach in _reaches(seen.shape[-1]):
        longer = _times(steps[..., reach:, :, :], steps[..., :-reach, :, :])
        longer = longer / longer.detach().abs().amax((-2, -1), keepdim=True)  # any multiple stands for the same
        steps = torch.cat([steps[..., :reach, :, :], longer], -3)
    return _times(steps, start)[..., 0]


def _recursion(constants: Tensor, factors: Tensor) -> Tensor:
    """aₜ = constantₜ + factorₜ·aₜ₋₁ for columns a, by doubling how far back each period reaches."""
    for reach in _reaches(constants.shape[-3]):
        constants = constants + _times(factors, _lagged(constants, reach))
        if 2 * reach < constants.shape[-3]:
            factors = _times(factors, _lagged(factors, reach))
    return constants


def _reaches(periods: int) -> list[int]:
    return [2**power for power in range((periods - 1).bit_length())]


def _lagged(matrices: Tensor, periods: int) -> Tensor:
    return pad(matrices, (0, 0, 0, 0, periods, -periods))


def _times(left: Tensor, right: Tensor) -> Tensor:
    """The matrix product, which for very many tiny ones is quicker element by element."""
    return left * right if left.shape[-1] == 1 else (left[..., None] * right[..., None, :, :]).sum(-2)


def _matrix(rows: Sequence[Sequence[Tensor | int]]) -> Tensor:
    """From entries that are tensors, 0 or 1."""
    tensors = torch.broadcast_tensors(*(entry for row in rows for entry in row if isinstance(entry, Tensor)))
    constants, given = (torch.zeros_like(tensors[0]), torch.ones_like(tensors[0])), iter(tensors)
    entries = [next(given) if isinstance(entry, Tensor) else constants[entry] for row in rows for entry in row]
    return torch.stack(entries, -1).view(*tensors[0].shape, len(rows), -1)
