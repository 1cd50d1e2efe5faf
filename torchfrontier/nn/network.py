"""A ready-made network for a frontier."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Annotated

import torch
from torch import Tensor

from torchfrontier.core.errors import SpecificationError
from torchfrontier.core.options import Between, checked

_Width = Annotated[int, Between(1, 100_000)]


class FrontierNetwork(torch.nn.Module):
    """A linear frontier plus a smooth correction that starts at zero: [..., inputs] -> [...].

    Parameters
    ----------
    inputs : int
        How many terms the formula has.
    hidden : int or list
        The widths of the correction's layers. With none, the frontier is linear.

    Examples
    --------
    >>> import torchfrontier as tfr
    >>> import torch
    >>> tfr.nn.FrontierNetwork(2)(torch.zeros(10, 4, 2)).shape
    torch.Size([10, 4])
    """

    def __init__(self, inputs: int, hidden: int | Sequence[int] = (32, 32)) -> None:
        super().__init__()
        hidden = hidden if isinstance(hidden, Sequence) else [hidden]
        widths = [checked("inputs", inputs, _Width), *(checked("hidden", width, _Width) for width in hidden)]
        self.linear = _zeroed(torch.nn.Linear(inputs, 1))
        self.correction = None
        if hidden:
            layers = [part for sizes in pairwise(widths) for part in (torch.nn.Linear(*sizes), torch.nn.SiLU())]
            self.correction = torch.nn.Sequential(*layers, _zeroed(torch.nn.Linear(widths[-1], 1, bias=False)))

    def forward(self, x: Tensor) -> Tensor:
        if x.shape[-1] != self.linear.in_features:
            raise SpecificationError(
                f"The network has {self.linear.in_features} inputs and is given {x.shape[-1]}. Build it with one for "
                "each of the formula's terms."
            )
        frontier: Tensor = self.linear(x)
        return (frontier if self.correction is None else frontier + self.correction(x)).squeeze(-1)


def _zeroed(layer: torch.nn.Linear) -> torch.nn.Linear:
    for parameter in layer.parameters():
        torch.nn.init.zeros_(parameter)
    return layer
