"""A batch of panels as tensors."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfrontier.core.errors import DataError, SpecificationError
from torchfrontier.core.numerics.batching import map_tensors
from torchfrontier.core.pattern import ObservationPattern
from torchfrontier.core.sample import Observations


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Panel:
    """A batch of panels on one grid of firms and periods.

    Tensors are kept, not copied. NumPy arrays are accepted, and integers become float64.

    Parameters
    ----------
    y : Tensor or ndarray
        [batch, firm, time], the response, usually log output or log cost.
    x : Tensor or ndarray
        [batch, firm, time, k], the regressors, without a constant.
    mask : Tensor or ndarray, optional
        [batch, firm, time], True where a cell is observed. Whatever lies elsewhere is ignored, NaN included, so smaller
        panels are padded with masked firms and periods. Without a mask every cell is observed.
    z : Tensor or ndarray, optional
        [batch, firm, time, m], other variables that a model's options name, such as instruments.
    weights : Tensor or ndarray, optional
        [batch, firm], positive: how many firms each stands for. They carry no gradient.
    clusters : Tensor or ndarray, optional
        [batch, firm], whole numbers from 0 to below the number of firms. `cov_type="cluster"` sums scores within them.

    Examples
    --------
    >>> import torchfrontier as tfr
    >>> import torch
    >>> tfr.Panel(torch.zeros(100, 30, 8), torch.zeros(30, 8, 2))  # one x for all members
    Panel(batch=100, firms=30, periods=8, k=2, dtype=torch.float32, device='cpu')
    """

    y: Tensor
    x: Tensor
    mask: Tensor
    z: Tensor
    weights: Tensor | None
    clusters: Tensor | None

    def __init__(
        self,
        y: Tensor | np.ndarray,
        x: Tensor | np.ndarray,
        mask: Tensor | np.ndarray | None = None,
        *,
        z: Tensor | np.ndarray | None = None,
        weights: Tensor | np.ndarray | None = None,
        clusters: Tensor | np.ndarray | None = None,
    ) -> None:
        y, x = _as_tensor("y", y), _as_tensor("x", x)
        z = y.new_empty(*y.shape, 0) if z is None else _as_tensor("z", z)
        mask = y.new_ones((), dtype=torch.bool).expand(y.shape) if mask is None else _as_tensor("mask", mask)
        x, z, mask = (_for_each_member(values, y, axes) for values, axes in ((x, 4), (z, 4), (mask, 3)))
        _check_layout(y, x, mask, z)
        dtype = torch.promote_types(y.dtype, x.dtype)
        if not dtype.is_floating_point and not dtype.is_complex:
            dtype = torch.float64
        if dtype not in (torch.float32, torch.float64):
            raise DataError(f"A panel holds float64 or float32, not {dtype}. Convert y and x with .double().")
        object.__setattr__(self, "y", y.to(dtype))
        object.__setattr__(self, "x", x.to(dtype))
        object.__setattr__(self, "mask", mask)
        object.__setattr__(self, "z", z.to(dtype))
        object.__setattr__(self, "weights", None if weights is None else _weights(_by_firm("weights", weights, y)))
        object.__setattr__(self, "clusters", None if clusters is None else _clusters(_by_firm("clusters", clusters, y)))

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, members: int | slice | list[int] | Tensor) -> Panel:
        """The chosen members, always with a batch axis."""
        return mapped(self, lambda values: part if (part := values[members]).ndim == values.ndim else part[None])

    def __repr__(self) -> str:
        batch, firms, periods, k = self.x.shape
        return f"Panel({batch=}, {firms=}, {periods=}, {k=}, dtype={self.dtype}, device='{self.device}')"

    @property
    def dtype(self) -> torch.dtype:
        return self.y.dtype

    @property
    def device(self) -> torch.device:
        return self.y.device

    def to(self, device: torch.device | str | None = None, *, dtype: torch.dtype | None = None) -> Panel:
        """The same panel on another device, or in another precision.

        Parameters
        ----------
        device : torch.device or str, optional
            Where the tensors go.
        dtype : torch.dtype, optional
            The precision.

        Returns
        -------
        Panel
        """
        device = self.device if device is None else usable_device(device)
        return mapped(
            self, lambda values: values.to(device, dtype if values.ndim > 2 and values.is_floating_point() else None)
        )


def tensors_of(panel: Panel) -> dict[str, Any]:
    """A record from which `Panel(**record)` makes it again."""
    return {field.name: getattr(panel, field.name) for field in fields(panel)}


def mapped(panel: Panel, function: Callable[[Tensor], Tensor]) -> Panel:
    return Panel(**map_tensors(function, tensors_of(panel)))


def observations_of(tensors: dict[str, Any]) -> Observations:
    """From `tensors_of` a panel."""
    pattern = ObservationPattern.of(tensors["mask"], weights=tensors["weights"], clusters=tensors["clusters"])
    return Observations(tensors["y"], tensors["x"], tensors["z"], pattern)


def pattern_of(panel: Panel) -> ObservationPattern:
    return observations_of(tensors_of(panel)).pattern


def usable_device(name: torch.device | str) -> torch.device:
    """The named device, if this machine has it and it can do float64."""
    try:
        device = torch.device(name)
    except (RuntimeError, TypeError):
        raise SpecificationError(f"Unknown device {name!r}. Use 'cpu', 'cuda' or 'cuda:N'.") from None
    if device.type == "mps":
        raise SpecificationError("The 'mps' device has no float64, which estimation needs. Use 'cpu' or 'cuda'.")
    if device.type not in ("cpu", "cuda"):
        raise SpecificationError(f"The {device.type!r} device is not supported. Use 'cpu' or 'cuda'.")
    if device.type == "cuda" and (device.index or 0) >= torch.cuda.device_count():
        raise SpecificationError(
            f"The device '{device}' is not available: PyTorch finds {torch.cuda.device_count()} CUDA devices. "
            "Use 'cpu', or install a CUDA build of PyTorch on a machine with a GPU."
        )
    return device


def _as_tensor(name: str, values: Any) -> Tensor:
    if isinstance(values, Tensor):
        return values
    if isinstance(values, np.ndarray) and values.dtype.kind in "biuf":
        return torch.from_numpy(np.require(values, requirements=["C", "W"]))
    raise DataError(
        f"{name} must be a tensor or a numeric NumPy array, not {type(values).__name__}. For a DataFrame, use "
        "torchfrontier.fit."
    )


def _by_firm(name: str, given: Any, y: Tensor) -> Tensor:
    values = _as_tensor(name, given).detach()
    if values.shape not in (y.shape[:2], y.shape[1:2], (1, y.shape[1])) or values.device != y.device:
        raise DataError(
            f"{name} must be [batch, firm] to match y's {list(y.shape)} on {y.device} but is {list(values.shape)} on "
            f"{values.device}. Give each firm one value."
        )
    return values.expand(y.shape[:2])


def _weights(values: Tensor) -> Tensor:
    if not ((values > 0) & values.isfinite()).all():
        raise DataError("weights must be positive and finite. Leave a firm out with the mask, and give it any weight.")
    return values.double()


def _clusters(values: Tensor) -> Tensor:
    if values.is_floating_point() or not ((values >= 0) & (values < values.shape[1])).all():
        raise DataError("clusters must be whole numbers from 0 to below the number of firms. Number them again.")
    return values.long()


def _for_each_member(values: Tensor, y: Tensor, axes: int) -> Tensor:
    """Values with a batch of one, or without that axis, serve all members. Nothing is copied."""
    one = values[None] if values.ndim == axes - 1 and values.shape[:3] != y.shape else values
    shared = y.ndim == 3 and one.ndim == axes and one.shape[:3] == (1, *y.shape[1:])
    return one.expand(len(y), *one.shape[1:]) if shared and one.shape[:3] != y.shape else one if shared else values


def _check_layout(y: Tensor, x: Tensor, mask: Tensor, z: Tensor) -> None:
    shape = list(y.shape)
    if y.ndim != 3:
        raise DataError(f"y must be [batch, firm, time] but is {shape}. For a single panel, pass y[None] and x[None].")
    if 0 in shape:
        raise DataError(f"y is {shape}. A panel needs at least one member, one firm and one period.")
    if x.shape[:-1] != y.shape:
        raise DataError(
            f"x must be [batch, firm, time, k] to match y's {shape} but is {list(x.shape)}. For a single regressor, "
            "pass x[..., None]."
        )
    if mask.shape != y.shape:
        raise DataError(f"mask must have y's shape {shape} but is {list(mask.shape)}. Use mask.expand_as(y).")
    if mask.dtype != torch.bool:
        raise DataError(f"mask must be boolean, True where observed, but is {mask.dtype}. Pass mask.bool().")
    if z.shape[:-1] != y.shape or z.device != y.device:
        raise DataError(
            f"z must be [batch, firm, time, m] to match y's {shape} on {y.device} but is {list(z.shape)} on "
            f"{z.device}. For a single variable, pass z[..., None]."
        )
    if not y.device == x.device == mask.device:
        raise DataError(f"y, x and mask are on {y.device}, {x.device} and {mask.device}. Move them to one device.")
    usable_device(y.device)
