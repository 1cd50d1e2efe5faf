"""The passes that every model makes from its estimates to its scores, each as one loop."""

import numpy as np
import torch
from torch import Tensor

from torchfrontier.core.compiled.cells import firms_of, over_runs
from torchfrontier.core.compiled.jit import kernel
from torchfrontier.core.compiled.lanes import Array, at_least, at_most, vectors
from torchfrontier.core.compiled.packing import WIDTH, array
from torchfrontier.core.compiled.special import exp


def residual(y: Tensor, x: Tensor, mask: Tensor, intercept: Tensor | None, slopes: Tensor, sign: float) -> Tensor:
    out, level = np.empty(y.shape), np.zeros(len(y)) if intercept is None else array(intercept)
    over_runs(
        _residual, y.shape, array(y), array(x), array(mask), level, array(slopes), sign, out, effort=x.shape[-1] + 2
    )
    return torch.from_numpy(out)


def presented(effect: Tensor, log_efficiency: Tensor, mask: Tensor, sign: float) -> tuple[Tensor, Tensor]:
    shown, efficiency = np.empty(effect.shape), np.empty(effect.shape)
    over_runs(
        _presented, effect.shape, array(effect), array(log_efficiency), array(mask), sign, shown, efficiency, effort=6
    )
    return torch.from_numpy(shown), torch.from_numpy(efficiency)


@kernel
def _residual(
    start: int, stop: int, y: Array, x: Array, mask: Array, intercept: Array, slopes: Array, sign: float, out: Array
) -> None:
    for job in range(start, stop):
        member, low, high = firms_of(job, y.shape[1])
        for firm in range(low, high):
            own = min(firm, mask.shape[1] - 1)
            for period in range(y.shape[2]):
                value = y[member, np.uint64(firm), period] - intercept[member]
                for column in range(x.shape[3]):
                    value -= slopes[member, column] * x[member, np.uint64(firm), period, column]
                out[member, np.uint64(firm), period] = value
            for period in range(y.shape[2]):
                value = sign * out[member, np.uint64(firm), period]
                out[member, np.uint64(firm), period] = value if mask[member, np.uint64(own), period] else 0.0


@kernel
def _presented(
    start: int, stop: int, effect: Array, logs: Array, mask: Array, sign: float, shown: Array, efficiency: Array
) -> None:
    periods = effect.shape[2]
    line = np.zeros((-(-periods // WIDTH), WIDTH))
    cells, parts = line.reshape(-1), vectors(line)
    for job in range(start, stop):
        member, low, high = firms_of(job, effect.shape[1])
        for place in range(low, high):
            firm, own = np.uint64(place), np.uint64(min(place, mask.shape[1] - 1))
            for period in range(periods):
                cells[period] = logs[member, firm, period]
            for part in range(len(parts)):
                parts[part] = exp(at_most(at_least(parts[part], -700.0), 0.0))  # a score never underflows to zero
            for period in range(periods):
                seen, value, score = mask[member, own, period], sign * effect[member, firm, period], cells[period]
                shown[member, firm, period], efficiency[member, firm, period] = (
                    (value, score) if seen else (np.nan, np.nan)
                )
