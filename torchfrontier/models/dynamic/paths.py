"""What follows from residuals and parameters in the data's units: the likelihood, scores, limits and new paths."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchfrontier.core.numerics.batching import blockwise, items_per_block, map_tensors
from torchfrontier.core.random import Random
from torchfrontier.core.records import Prediction
from torchfrontier.models.dynamic import accuracy
from torchfrontier.models.dynamic.quadrature import filtering
from torchfrontier.models.dynamic.quadrature.filtering import Posterior
from torchfrontier.models.dynamic.quadrature.process import (
    Link,
    Process,
    held_through_gaps,
    inefficiency,
    stationary_start,
)
from torchfrontier.models.dynamic.quadrature.rows import FilterRows, even_tiles, unpack, unpack_firms
from torchfrontier.models.dynamic.quadrature.rules import Rule

Statistics = Callable[[Posterior, Link], tuple[Tensor, ...]]
"""What to keep of a tile's posterior: [batch, row] each."""


class Paths(NamedTuple):
    """A batch of panels with a value for each parameter."""

    residual: Tensor  # [batch, firm, time]
    mask: Tensor
    params: dict[str, Tensor]  # [batch, 1, 1], or [batch, firm, time] for one that depends on covariates
    link: Link
    traceable: bool  # whether no shape may depend on a value, as under torch.func

    @staticmethod
    def of(residual: Tensor, mask: Tensor, params: dict[str, Tensor], link: Link, *, traceable: bool) -> "Paths":
        mask = mask.expand_as(residual)
        chosen = {name: params[name] for name in ("sigma_v", "delta", "rho", "sigma_w")}
        start = (params["mu_1"], params["sigma_1"]) if "mu_1" in params else None
        chosen["mu_1"], chosen["sigma_1"] = start or stationary_start(params["delta"], params["rho"], params["sigma_w"])
        if chosen["delta"].shape[-1] > 1:
            chosen["delta"] = held_through_gaps(chosen["delta"], mask)
        return Paths(residual, mask, chosen, link, traceable)

    def loglik(self, rule: Rule) -> Tensor:
        """[batch, firm]."""
        rule, layout = rule.to(self.residual), self.parameters(rule)
        return unpack_firms(layout, [filtering.loglik(self._process(rows), rule) for rows in layout])

    def smoothed(self, statistics: Statistics, rule: Rule, *, to_the_end: bool = False) -> tuple[Tensor, ...]:
        """Statistics of each cell's state given all of its firm's data: [batch, firm, time] each."""
        rule, layout = rule.to(self.residual), self.parameters(rule, to_the_end)

        def block(paths: Paths, layout: Sequence[FilterRows]) -> tuple[Tensor, ...]:
            tiles = [
                statistics(filtering.posterior(paths._process(rows), rule)._replace(rank=rows.steps.rank), self.link)
                for rows in layout
            ]
            return tuple(unpack(layout, parts, paths.residual) for parts in zip(*tiles, strict=True))

        return (
            block(self, layout)
            if self.traceable
            else blockwise(block, self, layout, size=accuracy.members(layout[0], rule))
        )

    def filtered(self, statistics: Statistics, rule: Rule) -> tuple[Tensor, ...]:
        """The same given the data up to each cell's own period (eq. 3.21), with nodes placed for each such history."""
        periods = []
        for end in range(1, self.mask.shape[-1] + 1):
            past = map_tensors(lambda values: values[..., :end], self)  # noqa: B023 - used at once
            past = past._replace(mask=past.mask & past.mask[..., -1:])
            periods.append([values[..., -1] for values in past.smoothed(statistics, rule)])
        return tuple(torch.stack(values, -1) for values in zip(*periods, strict=True))

    def extended(self, periods: int) -> "Paths":
        """With so many more periods, none of them observed."""

        def longer(values: Tensor) -> Tensor:
            return values if values.shape[-1] == 1 else torch.cat([values, *[values[..., -1:]] * periods], -1)

        return map_tensors(longer, self)._replace(mask=torch.nn.functional.pad(self.mask, (0, periods)))

    def simulated(self, random: Random) -> Tensor:
        """New residuals, with each firm's state started at its first observed period."""
        params = {name: values.expand_as(self.residual) for name, values in self.params.items()}
        running = self.mask.cumsum(-1) > self.mask.long()
        drift, rho = torch.where(running, params["delta"], params["mu_1"]), params["rho"] * running
        shocks = drift + torch.where(running, params["sigma_w"], params["sigma_1"]) * random.normal(*running.shape)
        states = [torch.zeros_like(shocks[..., 0])]
        for shock, persistence in zip(shocks.unbind(-1), rho.unbind(-1), strict=True):
            states.append(shock + persistence * states[-1])
        return params["sigma_v"] * random.normal(*running.shape) - inefficiency(torch.stack(states[1:], -1), self.link)

    def parameters(self, rule: Rule, to_the_end: bool = False) -> tuple[FilterRows, ...]:
        if self.traceable:
            return even_tiles(
                self.mask, items_per_block("recursion", len(self.mask) * len(rule.nodes), self.mask.device)
            )
        return accuracy.layout(self.mask, rule, to_the_end=to_the_end)

    def _process(self, rows: FilterRows) -> Process:
        params = {
            name: values[:, 0] if values.shape[1:] == (1, 1) else rows.pack(values)
            for name, values in self.params.items()
        }
        return Process.of(rows, self.link, rows.pack(self.residual), **params)


def expectations(posterior: Posterior, link: Link) -> Prediction:
    """E[log TE] and log E[TE]."""
    effect = -inefficiency(posterior.states, link)
    mean = posterior.expectation(effect)
    efficiency = posterior.expectation(effect.exp()).clamp_min(torch.finfo(mean.dtype).tiny)
    return Prediction(mean, efficiency.log())


def limits(level: float) -> Statistics:
    """Of log TE, with equal tails."""
    shares = (1 + level) / 2, (1 - level) / 2
    return lambda posterior, link: tuple(-inefficiency(posterior.quantile(share), link) for share in shares)


def draws(random: Random) -> Statistics:
    """Of log TE, each from its own row's posterior. A firm's rows take the same quantile, so their mean errs wide."""

    def drawn(posterior: Posterior, link: Link) -> tuple[Tensor]:
        return (-inefficiency(posterior.quantile(random.uniform(*posterior.mean.shape)[:, posterior.rank]), link),)

    return drawn
