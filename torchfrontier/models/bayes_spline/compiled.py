"""Handing panels with gaps to the kernels, which are imported when they are first wanted."""

from typing import Any, NamedTuple, get_args

import numpy as np
import torch
from torch import Tensor

from torchfrontier.core.compiled.packing import WIDTH, abreast, array, in_turn
from torchfrontier.core.numerics.roughness import Penalty, by_pattern


class BandedPanels(NamedTuple):
    series: Tensor  # [batch, variable, firm, time]
    mask: Tensor
    order: Tensor
    penalty: Penalty

    @staticmethod
    def of(series: Tensor, mask: Tensor, penalty: Penalty) -> "BandedPanels":
        return BandedPanels(series.contiguous(), mask, by_pattern(mask), penalty)

    def tables(self, noise: Tensor, change: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """For variances [batch, node]: the weighted cross products, the log determinant, and the sum of weights."""
        from torchfrontier.core.compiled.cells import runs_in
        from torchfrontier.models.bayes_spline import kernel

        (batch, size, firms, _), shares = self.series.shape, abreast(torch.stack([noise, change], -1))
        out = np.zeros((batch, runs_in(firms), shares.shape[1], size * size + 2, WIDTH))
        self._run(kernel.tables, shares, out.reshape(-1, *out.shape[2:]))
        sums = in_turn(out.sum(1), noise.shape[1])
        gram = sums[..., :-2].unflatten(-1, (size, size))
        return gram + gram.tril(-1).mT, sums[..., -2], sums[..., -1]

    def mean(self, draws: Tensor) -> Tensor:
        """draws: [batch, draw, entry], the weights that make a residual of the series, σ and σ²/ω²."""
        from torchfrontier.models.bayes_spline import kernel

        out = np.zeros(self.mask.shape)
        self._run(kernel.means, abreast(draws), draws.shape[1], out)
        return torch.from_numpy(out)

    def drawn(self, draws: Tensor, normals: Tensor) -> Tensor:
        from torchfrontier.models.bayes_spline import kernel

        out = array(normals * self.mask[:, None])
        self._run(kernel.drawn, abreast(draws), out)
        return torch.from_numpy(out)

    def _run(self, function: Any, cases: np.ndarray, *others: Any) -> None:
        from torchfrontier.core.compiled.cells import over_runs

        panels = array(self.series), array(self.mask), array(self.order), get_args(Penalty).index(self.penalty)
        over_runs(function, self.mask.shape, panels, cases, *others, effort=4 * cases[0].size)
