"""The likelihood as the search sees it, and its derivatives, a tile of firms at a time so that memory stays flat."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchfrontier.core.compiled.packing import Kernel, Packed
from torchfrontier.core.numerics.batching import blockwise, detach
from torchfrontier.core.numerics.linalg import cross_products
from torchfrontier.core.optimise import derivatives
from torchfrontier.models.dynamic import accuracy, compiled
from torchfrontier.models.dynamic.quadrature import filtering
from torchfrontier.models.dynamic.quadrature.process import Process, held_through_gaps
from torchfrontier.models.dynamic.quadrature.rows import FilterRows, resized, unpack_firms
from torchfrontier.models.dynamic.quadrature.rules import Adaptive, Rule
from torchfrontier.models.dynamic.quadrature.scores import ForwardPass
from torchfrontier.models.dynamic.reparameterisation import DynamicReparameterisation


class DynamicData(NamedTuple):
    """A batch of panels in standard units."""

    variables: Tensor  # [batch, k + 1, firm, time]: the regressors, then the response
    design: Tensor | None  # [batch, column, firm, time]: the constant and the environmental variables, if any
    mask: Tensor
    scale: Tensor  # [batch]: the standard unit
    packed: Packed | None = None

    def with_cells(self, wanted: bool) -> "DynamicData":
        """Those that a kernel reads."""
        return self._replace(packed=compiled.packed(self.variables, self.design, self.mask) if wanted else None)

    def kernel(self, reparam: DynamicReparameterisation, rule: Rule, *, searched: bool = True) -> Kernel | None:
        """A fixed rule's work is products of large matrices, which tensors do as well."""
        if self.packed is None or not isinstance(rule, Adaptive):
            return None
        return compiled.of_rule(self.packed, self.scale, reparam, rule, searched=searched)

    @property
    def k(self) -> int:
        return self.variables.shape[1] - 1

    @property
    def nobs(self) -> Tensor:
        return self.mask.sum((1, 2), dtype=self.scale.dtype)


class Tile(NamedTuple):
    rows: FilterRows
    regressors: Tensor  # [batch, k, row]
    response: Tensor  # [batch, row]
    design: Tensor | None

    def residual(self, slopes: Tensor) -> Tensor:
        return torch.baddbmm(self.response[:, None], slopes[:, None], self.regressors, alpha=-1)[:, 0]


class QuadratureData(NamedTuple):
    """The data laid out for one rule."""

    tiles: tuple[Tile, ...]
    scale: Tensor
    nobs: Tensor
    reparam: DynamicReparameterisation
    rule: Rule

    @staticmethod
    def of(data: DynamicData, reparam: DynamicReparameterisation, rule: Rule) -> "QuadratureData":
        design = None if data.design is None else held_through_gaps(data.design, data.mask[:, None])
        tiles = []
        for rows in accuracy.layout(data.mask, rule):
            packed = rows.pack(data.variables)
            tiles.append(Tile(rows, packed[:, :-1], packed[:, -1], None if design is None else rows.pack(design)))
        return QuadratureData(tuple(tiles), data.scale, data.nobs, reparam, rule.to(data.scale))

    @property
    def block(self) -> int:
        """How many members to work on at once."""
        return accuracy.members(self.tiles[0].rows, self.rule)

    def each_tile(self) -> Iterator["QuadratureData"]:
        return (self._replace(tiles=(tile,)) for tile in self.tiles)


def loglik(point: Tensor, data: QuadratureData) -> Tensor:
    """In the data's units, since the model is not the same in any other: [batch]."""
    return firm_loglik(point, data).sum(-1)


def firm_loglik(point: Tensor, data: QuadratureData) -> Tensor:
    """[batch, firm], in the order of the tiles."""

    def block(point: Tensor, data: QuadratureData) -> Tensor:
        params, slopes = point.tensor_split([data.reparam.size], 1)
        return torch.cat([_loglik(params[..., None], tile.residual(slopes), tile, data) for tile in data.tiles], 1)

    return blockwise(block, point, data, size=data.block)


def first_order(point: Tensor, data: QuadratureData) -> Tensor:
    """`loglik` with the same value and gradient, without holding every tile's graph at once."""
    if len(data.tiles) == 1:
        return loglik(point, data)
    values, gradients = zip(*(derivatives.value_and_gradient(loglik, point, s) for s in data.each_tile()), strict=True)
    return torch.stack(values).sum(0) + (torch.stack(gradients).sum(0) * (point - point.detach())).sum(-1)


def scores(point: Tensor, data: QuadratureData) -> Tensor:
    """The gradient of each firm's log-likelihood, in the order of the tiles: [batch, firm, 1, p]."""

    def block(point: Tensor, data: QuadratureData) -> Tensor:
        parts = [derivatives.scores(partial(firm_loglik, data=tile), point) for tile in data.each_tile()]
        return torch.cat(parts, 1)

    return blockwise(block, point, detach(data), size=data.block)[:, :, None]


def in_panel_order(values: Tensor, data: QuadratureData) -> Tensor:
    return unpack_firms([tile.rows for tile in data.tiles], [values])


def hessian(_: Any, point: Tensor, data: QuadratureData) -> Tensor:
    """Of `loglik`, [batch, p, p], in a number of passes that stops growing with the slopes at the number of periods."""

    def block(point: Tensor, data: QuadratureData) -> Tensor:
        params, slopes = point.tensor_split([data.reparam.size], 1)
        total = point.new_zeros(*point.shape, point.shape[1])
        for tile in data.tiles:
            with torch.enable_grad():
                total += _tile_hessian(
                    params.clone().requires_grad_(), tile.residual(slopes).requires_grad_(), tile, data
                )
        return total

    return blockwise(block, point.detach(), detach(data), size=data.block)


def _tile_hessian(params: Tensor, residual: Tensor, tile: Tile, data: QuadratureData) -> Tensor:
    total = _loglik(params[..., None], residual, tile, data).sum()
    by_own, by_residual = torch.autograd.grad(total, (params, residual), create_graph=True)
    regressors, steps = tile.regressors, tile.rows.steps

    def along(gradient: Tensor, directions: Tensor, *variables: Tensor) -> list[Tensor]:
        """Derivatives of a gradient along [direction, ...], as [batch, ..., direction] for each variable."""
        together = max(1, data.block // len(params))  # small panels share the interpreter's cost among directions
        parts = [
            torch.autograd.grad(gradient, variables, some, retain_graph=True, is_grads_batched=True)
            for some in directions.split(together)
        ]
        return [torch.cat(columns).movedim(0, -1) for columns in zip(*parts, strict=True)]

    units = torch.eye(params.shape[1], dtype=params.dtype, device=params.device)[:, None].expand(-1, *params.shape)
    among_own, with_residual = along(by_own, units, params, residual)
    across, k = -regressors @ with_residual, regressors.shape[1]
    if k == 0:
        return among_own
    if k <= len(steps.counts):
        among_slopes = regressors @ along(by_residual, regressors.transpose(0, 1), residual)[0]
    else:  # Firms are independent, so one direction moves the same step of them all.
        chosen = steps.step == torch.arange(len(steps.counts), device=params.device)[:, None, None]
        (responses,) = along(by_residual, chosen.to(params.dtype).expand(-1, *residual.shape), residual)
        pairs = zip(responses.unbind(-1), steps.split(regressors), strict=True)
        among_slopes = torch.stack(
            [resized(steps.by_firm(regressors * response[:, None]), moved) @ moved.mT for response, moved in pairs]
        ).sum(0)
    return torch.cat([torch.cat([among_own, across.mT], -1), torch.cat([across, among_slopes], -1)], -2)


def _loglik(params: Tensor, residual: Tensor, tile: Tile, data: QuadratureData) -> Tensor:
    """Of a tile's firms. params: [batch, coordinate, 1 or row]."""
    process = _process(params, residual, tile, data)
    if isinstance(data.rule, Adaptive) and not torch.is_grad_enabled():
        return process.steps.by_firm(ForwardPass.of(process, data.rule).terms)
    return filtering.loglik(process, data.rule)


def _process(params: Tensor, residual: Tensor, tile: Tile, data: QuadratureData) -> Process:
    values = data.reparam.decode(params, data.scale)._asdict()
    if tile.design is not None:
        values |= {name: (values[name] * tile.design).sum(1, keepdim=True) for name in ("delta", "mu_1")}
    parameters = {name: value.squeeze(1) for name, value in values.items()}
    residual = (residual - parameters.pop("intercept")) * data.scale[:, None]
    return Process.of(tile.rows, data.reparam.link, residual, **parameters)


class AdaptiveScores(NamedTuple):
    """First derivatives under an adaptive rule: by formula as far as the process, and from there by autograd."""

    data: QuadratureData

    @staticmethod
    def of(data: QuadratureData) -> "AdaptiveScores | None":
        return AdaptiveScores(data) if isinstance(data.rule, Adaptive) else None

    def value_and_gradient(self, point: Tensor) -> tuple[Tensor, Tensor]:
        parts = [self._of_tile(point, tile, copies=1) for tile in self.data.tiles]
        terms, by_own, by_slopes = (_joined(part) for part in zip(*parts, strict=True))
        return terms.sum(-1), torch.cat([by_own.sum(-1), by_slopes.sum(-1)], 1)

    def outer_product(self, point: Tensor) -> Tensor:
        """Of the firms' scores."""

        def block(point: Tensor, scores: AdaptiveScores) -> Tensor:
            by_firm = [
                tile.rows.steps.by_firm(torch.cat(scores._of_tile(point, tile, copies=tile.response.shape[1])[1:], 1))
                for tile in scores.data.tiles
            ]
            return cross_products(_joined(by_firm))

        return blockwise(block, point, self, size=self.data.block)

    def _of_tile(self, point: Tensor, tile: Tile, copies: int) -> tuple[Tensor, Tensor, Tensor]:
        """Each row's term, and the derivatives by so many copies of the own coordinates and by each row's slopes."""
        assert isinstance(self.data.rule, Adaptive)
        params, slopes = point.detach().tensor_split([self.data.reparam.size], 1)
        variables = params[..., None].expand(-1, -1, copies).requires_grad_(), tile.residual(slopes).requires_grad_()
        with torch.enable_grad():
            process = _process(*variables, tile, self.data)
        with torch.no_grad():
            passed = ForwardPass.of(process, self.data.rule)
            by_own, by_residual = torch.autograd.grad(process.moving, variables, passed.derivatives().moving)
        return passed.terms, by_own, -by_residual[:, None] * tile.regressors


def _joined(tiles: Sequence[Tensor]) -> Tensor:
    return tiles[0] if len(tiles) == 1 else torch.cat(list(tiles), -1)
