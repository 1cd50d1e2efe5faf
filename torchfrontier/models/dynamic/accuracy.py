"""Choosing a rule by comparing it with a finer one, and working on members that have chosen different ones."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchfrontier.core.numerics.batching import Record, choose, items_per_block, map_tensors, put, take
from torchfrontier.models.dynamic.quadrature.rows import FilterRows, tiles
from torchfrontier.models.dynamic.quadrature.rules import Adaptive, Fixed, Rule

# Adaptive rules are exact where the model is nearly linear, however small a standard deviation is. Where it is far from
# linear they improve slowly, and then an even grid serves.
RULES: tuple[Callable[[], Rule], ...] = (
    *(partial(Adaptive.of, count) for count in (24, 32, 64, 128)),
    *(partial(Fixed.even, count, reach) for count, reach in ((160, 8.0), (320, 10.0), (640, 13.0))),
)
_FIRST_GRID = 4  # a rule is checked by the next of its own kind
_SURVEY = 5000  # rows
_CRUDE = 1e-4  # a rule with this error per row has false peaks, which a search would climb
_FEWEST_ROWS = 2048


class Check(NamedTuple):
    """A rule beside the next finer one."""

    quadrature_level: Tensor  # [batch]: its place in RULES
    error: Tensor  # [batch]: the sum over firms of their absolute difference
    value: Tensor  # [batch]: its log-likelihood
    finer: Tensor  # [batch, firm]: the terms of the other's


def tolerance(nobs: Tensor) -> Tensor:
    """On the sum over firms of the absolute error of the log-likelihood: from 2e-9 a row, up to 2e-7 in a survey.

    A small panel's likelihood is flat, so that an error moves its estimates further, and its nodes cost little.
    """
    return nobs * 2e-7 * (nobs / _SURVEY).clamp(0.1, 1.0).square()


def verify(loglik: Callable[[Rule, Any], Tensor], record: Any, nobs: Tensor, current: Tensor) -> tuple[Check, Check]:
    """Each member's current level, and the first from there on that meets the tolerance, or else the best.

    loglik: (rule, some members of the record) -> [members, firm].
    """
    terms = by_level(loglik, current, record)
    own = best = Check(current, torch.full_like(nobs, torch.inf), terms.sum(-1), terms)
    for quadrature_level in range(int(current.min()), len(RULES) - 1):
        pending = (current <= quadrature_level) & (best.error > tolerance(nobs))
        if len(members := pending.nonzero().squeeze(1)) == 0:
            continue
        coarser, terms = terms, put(terms, members, loglik(RULES[quadrature_level + 1](), take(record, members)))
        if quadrature_level + 1 != _FIRST_GRID:
            check = Check(
                torch.full_like(current, quadrature_level), (terms - coarser).abs().sum(-1), coarser.sum(-1), terms
            )
            own = choose(current == quadrature_level, check, own)
            better = (
                pending & (check.error < best.error) & ((check.error < _CRUDE * nobs) | (current == quadrature_level))
            )
            best = choose(better, check, best)
    return own, best


def by_level(function: Callable[[Rule, Any], Record], quadrature_level: Tensor, record: Any) -> Record:
    """function(rule, some members of the record), for each rule in use, joined in the members' order."""
    used = quadrature_level.unique().tolist()
    if len(used) == 1:
        return function(RULES[used[0]](), record)
    groups = [(quadrature_level == place).nonzero().squeeze(1) for place in used]
    parts = [function(RULES[place](), take(record, members)) for place, members in zip(used, groups, strict=True)]
    return take(map_tensors(lambda *values: torch.cat(values), *parts), torch.cat(groups).argsort())


def layout(mask: Tensor, rule: Rule, *, to_the_end: bool = False) -> tuple[FilterRows, ...]:
    return tiles(mask, max(items_per_block("block", len(rule.nodes), mask.device), _FEWEST_ROWS), to_the_end=to_the_end)


def members(rows: FilterRows, rule: Rule) -> int:
    """How many members' rows make up a unit of work."""
    return items_per_block("block", len(rule.nodes) * rows.cell.shape[1], rows.cell.device)
