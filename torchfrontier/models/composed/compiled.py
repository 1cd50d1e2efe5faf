"""Handing the rows of composed-error models to their kernels, which are imported when they are first wanted."""

from collections.abc import Callable
from typing import get_args

import numpy as np
import torch
from torch import Tensor

from torchfrontier.core.compiled.packing import Kernel, Packed, RowsKept
from torchfrontier.core.sample import Sample
from torchfrontier.models.composed.distributions import DISTRIBUTIONS, Distribution, DistributionName
from torchfrontier.models.composed.row_errors import RowErrors

_DESIGNS = ("log_sigma_v", "log_sigma_u", "mu", "log_odds")


def family(distribution: Distribution) -> int:
    return [DISTRIBUTIONS[name] for name in get_args(DistributionName)].index(distribution)


def packed(sample: Sample, kept: RowsKept = RowsKept.OBSERVED) -> Packed:
    from torchfrontier.core.compiled import cells

    variables, pattern, designs = sample
    columns = [variables[:, :-1], *(designs[name] for name in _DESIGNS if name in designs)]
    x = (torch.cat(columns, 1) if designs else columns[0]).detach().movedim(1, -1)
    return cells.pack(variables[:, -1], x, pattern.mask, kept)


def of_rows(
    function: Callable[..., float],
    errors: RowErrors,
    cells: Packed,
    k: int,
    *,
    searched: bool,
    numbers: Tensor | None = None,
    own: tuple[int, ...] = (),
    effort: float = 4,
) -> Kernel:
    """searched: whether points are the search's, or the model's parameters. own: the model's further options."""
    terms = (0 if part is None else part.size for part in (errors.log_sigma_v, errors.log_sigma_u, errors.mu))
    centred = errors.mu is None or errors.mu.constant
    options = np.array([family(errors.distribution), k, *terms, centred, errors.separate, searched, *own], np.int64)
    return Kernel(function, cells, cells.no_numbers if numbers is None else numbers, options, effort=effort)


def pooled(errors: RowErrors, cells: Packed, k: int, *, searched: bool) -> Kernel:
    from torchfrontier.models.composed import row_kernel

    return of_rows(row_kernel.pooled, errors, cells, k, searched=searched)
