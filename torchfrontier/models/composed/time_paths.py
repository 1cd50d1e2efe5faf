"""The paths gₜ that a firm's one draw of inefficiency follows over time, as parts that take any distribution.

A search describes a path by its `path_coefs`, [batch, size], on a scaled time that runs from −1/2 to 1/2 over the
panel. With all of them zero the path is flat.
"""

from collections.abc import Mapping
from typing import ClassVar, Literal

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torchfrontier.core.parameters import Parameter
from torchfrontier.core.pattern import ObservationPattern

Origin = Literal["panel", "firm"]


def elapsed(pattern: ObservationPattern, origin: Origin) -> Tensor:
    """t − T, with T the panel's last period or each firm's own. Rows after a fit's calendar do not move that."""
    time, periods = pattern.time, pattern.periods[:, None, None]
    if origin == "panel":
        return time - periods
    last, latest = (
        torch.where(rows, time, -torch.inf).amax(-1, keepdim=True)
        for rows in (pattern.mask & (time <= periods), pattern.mask)
    )
    return time - torch.where(last.isfinite(), last, torch.where(latest.isfinite(), latest, periods))


class TimePath:
    """gₜ = 1 (Pitt and Lee 1981)."""

    parameters: ClassVar[tuple[Parameter, ...]] = ()
    size: ClassVar[int] = 1
    guesses: ClassVar[tuple[tuple[bool, tuple[float, ...]], ...]] = ()
    """Further starts: whether the slopes come from variation within firms, and the path coefficients."""
    exponential: ClassVar[bool] = True
    """Whether the path is exp(−coefficient · scaled time), for which the search has short cuts."""
    limit: ClassVar[str] = ""
    """What it means when the path coefficients grow without end, and the remedy."""

    def __init__(self, origin: Origin = "panel") -> None:
        self.origin = origin

    def weights(self, own: Mapping[str, Tensor], pattern: ObservationPattern) -> Tensor:
        """gₜ from the parameters, broadcasting against [batch, firm, time]."""
        return torch.ones_like(own["sigma_u"] if "sigma_u" in own else own["log_sigma_u"][..., :1, :1])

    def log_path(self, path_coefs: Tensor, scaled_time: Tensor, span: Tensor) -> Tensor:
        """log gₜ from the path coefficients, [batch, time]. span: T − 1, [batch, 1]."""
        return path_coefs * (0.5 - scaled_time)

    def basis(self, scaled_time: Tensor, span: Tensor) -> Tensor:
        """[batch, size, time]. Up to a factor, gₜ is a fixed function of the path coefficients times this."""
        return -scaled_time[:, None]

    def values(self, path_coefs: Tensor, span: Tensor) -> list[Tensor]:
        """Of the `parameters`."""
        return []


class Decay(TimePath):
    """gₜ = exp(−η(t − T)) (Battese and Coelli 1992). The bend is η(T − 1)."""

    parameters = (Parameter("eta", "ratio"),)
    guesses = (*((False, (bend,)) for bend in (-12.0, -3.0, 0.7, 12.0)), (True, (-0.7,)), (True, (3.0,)))
    limit = (
        "The likelihood keeps rising as |eta| grows, which puts all inefficiency at one end of the panel. Use "
        "pitt_lee, add a time trend to the formula, or check that cost= matches the frontier."
    )

    def weights(self, own: Mapping[str, Tensor], pattern: ObservationPattern) -> Tensor:
        return torch.exp(-own["eta"] * elapsed(pattern, self.origin).to(own["eta"].dtype))

    def values(self, path_coefs: Tensor, span: Tensor) -> list[Tensor]:
        return [path_coefs / span]


class QuadraticPath(TimePath):
    """gₜ = 1 + η₁(t − T) + η₂(t − T)² (Battese and Coelli 1992). The path coefficients are for time in spans."""

    parameters = (Parameter("eta_1", "ratio"), Parameter("eta_2", "ratio"))
    size = 2
    exponential = False
    limit = (
        "The likelihood keeps rising, or is flat, as eta_1 and eta_2 grow, which leaves the last period without "
        "inefficiency. Use path='exponential', or add a time trend to the formula."
    )

    def weights(self, own: Mapping[str, Tensor], pattern: ObservationPattern) -> Tensor:
        time = elapsed(pattern, self.origin).to(own["eta_1"].dtype)
        return 1 + time * (own["eta_1"] + own["eta_2"] * time)

    def values(self, path_coefs: Tensor, span: Tensor) -> list[Tensor]:
        return [path_coefs[..., :1] / span, path_coefs[..., 1:] / span.square()]


class Logistic(TimePath):
    """gₜ = 1 / (1 + exp(bt + ct²)) (Kumbhakar 1990). The path coefficients are bt + ct² at t = T/2 and at t = T."""

    parameters = (Parameter("b", "ratio"), Parameter("c", "ratio"))
    size = 2
    guesses = tuple(
        (within, path_coefs)
        for within in (True, False)
        for path_coefs in (
            *((-1.0, -2.0), (1.0, 2.0), (-4.0, -12.0), (5.0, 10.0), (-12.0, -24.0)),  # one way throughout
            *((-3.0, -1.0), (-3.0, 2.0), (-12.0, -2.0), (-12.0, 6.0)),  # up, then down
            *((1.0, -2.0), (3.0, 0.0), (12.0, 0.0)),  # down, then up
        )
    )
    exponential = False
    limit = (
        "The likelihood keeps rising, or is flat, as b and c grow, which turns the path of inefficiency into a step. "
        "Use bc92 or pitt_lee, or add period dummies to the formula."
    )

    def weights(self, own: Mapping[str, Tensor], pattern: ObservationPattern) -> Tensor:
        time = pattern.time.to(own["b"].dtype)
        return torch.sigmoid(-time * (own["b"] + own["c"] * time))

    def log_path(self, path_coefs: Tensor, scaled_time: Tensor, span: Tensor) -> Tensor:
        (b, c), time = self.values(path_coefs, span), 1 + (scaled_time + 0.5) * span
        return logsigmoid(-time * (b + c * time))

    def basis(self, scaled_time: Tensor, span: Tensor) -> Tensor:
        share = (1 + (scaled_time + 0.5) * span) / (span + 1)
        return torch.stack([4 * share * (share - 1), share * (1 - 2 * share)], 1)

    def values(self, path_coefs: Tensor, span: Tensor) -> list[Tensor]:
        (middle, end), periods = path_coefs.split(1, -1), span + 1
        return [(4 * middle - end) / periods, (2 * end - 4 * middle) / periods.square()]
