"""`TrueEffectsSearch.loglik` with its gradient by formula: the scores given ξ, averaged over its nodes."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchfrontier.core.numerics.special import tail_terms
from torchfrontier.models.composed.row_errors import HALF_NORMAL_SD
from torchfrontier.models.composed.row_gradient import NEXT_TO_ZERO, RowGradient, RowScores
from torchfrontier.models.true_effects.likelihood import FirmErrors


class TrueEffectsGradient(NamedTuple):
    rows: RowGradient
    seen: Tensor  # [batch, firm, time]
    firms: Tensor  # [batch, firm]: how many times each counts
    rule: tuple[Tensor, Tensor]  # [batch, node] each: Gauss–Legendre's, the same for all
    unit: float  # of the size

    def value_and_gradient(self, point: Tensor) -> tuple[Tensor, Tensor]:
        size, split = (point[:, -2:, None] + NEXT_TO_ZERO).split(1, 1)
        growth, root = torch.expm1(2 * size), split.pow(1 / 3)
        sigma, rest = self.unit * growth.sqrt(), 1 - root.square()
        sigma_w, sigma_h = sigma * rest.sqrt(), sigma * root / HALF_NORMAL_SD
        at, lift = self.rows.decoded(point[:, :-2]), math.sqrt(2 / math.pi) * sigma_h
        firms = FirmErrors.of(at.residual - lift, self.seen, at.error, sigma_w, sigma_h)

        _, widths, xi = firms.nodes((self.rule[0][0], self.rule[1][0]))
        tail, mean = at.prior_terms
        effect, half_normal = firms.size * xi, tail_terms(torch.zeros_like(firms.size))
        rows = torch.stack(
            RowScores.of(firms.row_error, (tail[..., None], mean[..., None]), firms.residual - effect), 1
        )
        own = RowScores.of(firms.persistent_part, half_normal, xi)
        given, pull = (rows[:, :2] * firms.mask[:, None]).sum(3, keepdim=True).unbind(1)
        joint = own.value + given + widths.log()
        mass = joint.softmax(-1)
        gradient = self.rows.chained(at, (rows * mass[:, None]).sum(-1))[1]

        # The density of ξ depends on how the size is divided, and the rows' on the size alone.
        expected = (torch.stack([own.log_sigma_v, own.log_sigma_u, pull * effect], 1) * mass[:, None]).sum((-2, -1))
        by_w, by_h, by_size = (expected @ self.firms[..., None]).split(1, 1)
        both, share = by_size - by_w - by_h, firms.persistent_part.sigma_v[..., 0].square()
        by_log_sigma = torch.addcmul(by_size, lift, gradient[:, :1, None])
        by_w = torch.addcmul(by_w, share, both)
        by_split = (by_log_sigma - by_w / rest) / (3 * split)
        value = (joint.logsumexp(-1)[..., 0] * self.firms).sum(-1)
        return value, torch.cat([gradient, torch.addcdiv(by_log_sigma, by_log_sigma, growth)[:, 0], by_split[:, 0]], -1)
