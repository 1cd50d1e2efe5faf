"""Handing panels with gaps to the factor models' kernels, which are imported when they are first wanted."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfrontier.core.compiled.packing import FIRM, HEADER, WIDTH, Kernel, Packed, RowsKept, abreast, array, in_turn
from torchfrontier.core.compiled.threads import in_threads
from torchfrontier.core.numerics.linalg import diagonal
from torchfrontier.core.numerics.roughness import by_pattern
from torchfrontier.models.factor.reparameterisation import FactorReparameterisation, Factors

_RIDGE = 1e-12
"""β₀ is determined only up to what the splines follow exactly, and any one will do."""


class BandedSplines(NamedTuple):
    """Each firm's smoothing spline, as banded solves."""

    mask: Tensor
    order: Tensor
    copies: Tensor  # [batch, firm], equal within a pattern

    @staticmethod
    def of(mask: Tensor, copies: Tensor | None) -> "BandedSplines":
        return BandedSplines(
            mask, by_pattern(mask), torch.ones_like(mask[..., 0]).double() if copies is None else copies
        )

    def sums(self, series: Tensor, kappa: Tensor) -> tuple[Tensor, Tensor]:
        """Those of `Splines.sums`."""
        from torchfrontier.core.compiled.cells import over_runs, runs_in
        from torchfrontier.models.factor import spline_kernel

        (batch, size, firms, periods), tried = series.shape, kappa.shape[1]
        data, edge = (array(series), tuple(map(array, self))), periods + -periods % WIDTH
        found, squares = np.zeros((batch * tried, periods, edge + size + -size % WIDTH)), np.zeros(batch * tried)
        arrays = array(kappa), found.reshape(len(found), periods, -1, WIDTH), squares
        in_threads(spline_kernel.normal_equations, len(found), firms * periods * (periods + size), *data, *arrays)
        matrix, sums = torch.from_numpy(found)[..., :periods], torch.from_numpy(found)[..., edge : edge + size]
        traces = torch.stack([diagonal(matrix).sum(-1), torch.from_numpy(squares)]).view(2, batch, -1).transpose(0, 1)
        diagonal(matrix).add_(_RIDGE * diagonal(matrix).amax(-1, keepdim=True))
        common = torch.cholesky_solve(sums, torch.linalg.cholesky_ex(matrix).L).nan_to_num(0.0, 0.0, 0.0)

        out = np.zeros((batch * runs_in(firms), -(-tried // WIDTH), 2, size * size, WIDTH))
        lanes = abreast(kappa), abreast(common.mT.unflatten(0, (batch, -1))), out
        over_runs(spline_kernel.grams, (batch, firms, periods), *data, *lanes, effort=8 * size * tried)
        grams = (
            in_turn(out.reshape(batch, -1, *out.shape[1:]).sum(1), tried).unflatten(-1, (size, size)).transpose(1, 2)
        )
        return grams + grams.tril(-1).mT, traces

    def dimension_sums(self, centred: Tensor, functions: Tensor, kappa: Tensor, *, traces: bool) -> Tensor:
        """Those of `dimension_sums`. The traces take most of the time, and are zero unless they are wanted."""
        from torchfrontier.core.compiled.cells import over_runs, runs_in
        from torchfrontier.models.factor import spline_kernel

        out = np.zeros((len(centred) * runs_in(centred.shape[1]), 3))
        finite = (array(part.nan_to_num(0.0, 0.0, 0.0)) for part in (centred, functions))
        data = next(finite), tuple(map(array, self)), array(kappa), next(finite)
        over_runs(spline_kernel.left_over, centred.shape, *data, traces, out, effort=4 * centred.shape[2])
        return torch.from_numpy(out).view(len(centred), -1, 3).sum(1)


def packed(values: Tensor, mask: Tensor, copies: Tensor | None) -> Packed:
    """A column to spare leaves room at the end of a block's header for each firm's copies."""
    from torchfrontier.core.compiled import cells

    found = cells.pack(values, values[..., None], mask, RowsKept.CALENDAR)
    header = torch.from_numpy(found.cells)[:, :, HEADER]
    firms = header[:, :, FIRM].long().clamp_min(0)
    header[:, :, -1] = 1.0 if copies is None else copies.gather(1, firms.flatten(1)).view_as(firms)
    return found


def likelihood(cells: Packed, reparam: FactorReparameterisation) -> Kernel:
    from torchfrontier.models.factor import kernel

    common, functions, noise = reparam.anchor
    parts = noise[:, None], (reparam.firms.amax(-1) / reparam.nobs)[:, None], common
    numbers = torch.cat([*parts, functions.mT.flatten(1), reparam.frame.mT.flatten(1)], 1)
    return Kernel(kernel.loglik, cells, numbers, np.zeros(0, np.int64), effort=(1 + functions.shape[-1]) ** 2)


def filled(cells: Packed, values: Tensor, model: Factors) -> tuple[Tensor, Tensor]:
    """The values with expectations in their gaps, and the sum of those expectations' error covariances."""
    from torchfrontier.models.factor import kernel

    models = torch.cat([model.common[:, None], model.functions.mT], 1) / model.noise[:, None, None]
    out, doubt = array(values).copy(), np.zeros((len(values), values.shape[2], values.shape[2]))
    given = array(cells.members), cells.cells, array(models), array(model.noise)
    in_threads(kernel.fill, len(values), cells.work * models.shape[1] ** 2, *given, out, doubt)
    lower = torch.from_numpy(doubt) * model.noise.square()[:, None, None]
    return torch.from_numpy(out), lower + lower.tril(-1).mT
