"""Handing a batch and an adaptive rule to the kernel."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfrontier.core.compiled.packing import Kernel, Packed, RowsKept
from torchfrontier.models.dynamic.quadrature.rules import Adaptive
from torchfrontier.models.dynamic.reparameterisation import DynamicReparameterisation


def packed(variables: Tensor, design: Tensor | None, mask: Tensor) -> Packed:
    from torchfrontier.core.compiled import cells

    columns = [variables[:, :-1]] if design is None else [variables[:, :-1], design[:, 1:]]
    return cells.pack(variables[:, -1], torch.cat([part.movedim(1, -1) for part in columns], -1), mask, RowsKept.SPAN)


def of_rule(
    cells: Packed, scale: Tensor, reparam: DynamicReparameterisation, rule: Adaptive, *, searched: bool = True
) -> Kernel:
    from torchfrontier.models.dynamic import kernel
    from torchfrontier.models.dynamic.quadrature.kernel import ABREAST

    degrees, nodes = (-size % ABREAST for size in rule.basis.shape)
    basis, k = pad(rule.basis, (0, nodes, 0, degrees)), cells.cells.shape[3] - 2 - reparam.covariates
    shared = torch.cat([basis.new_tensor([rule.widening]), pad(rule.nodes[:, 0], (0, nodes)), basis.flatten()])
    form = reparam.link == "logit", reparam.stationary, reparam.covariates, k
    options = np.array([*form, basis.shape[1], rule.both_sides, searched, kernel.GRADIENT], np.int64)
    numbers = torch.cat([scale[:, None], shared.expand(len(scale), -1)], 1)
    return Kernel(kernel.loglik, cells, numbers, options, effort=8 * len(rule))


def firm_loglik(compiled: Kernel, point: Tensor, firms: int) -> Tensor:
    from torchfrontier.models.dynamic import kernel

    return _written(compiled, point, kernel.BY_FIRM, firms)


def outer_product(compiled: Kernel, point: Tensor) -> Tensor:
    from torchfrontier.models.dynamic import kernel

    size = point.shape[1]
    return _written(compiled, point, kernel.OUTER_PRODUCT, size * size).view(-1, size, size)


def _written(compiled: Kernel, point: Tensor, output: int, size: int) -> Tensor:
    from torchfrontier.core.compiled import evaluation

    return evaluation.sums(compiled._replace(options=np.r_[compiled.options[:-1], output]), point[:, None], size)[1][
        :, 0
    ]
