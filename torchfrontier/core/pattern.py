"""Which cells of a batch of panels are observed."""

from typing import NamedTuple

import torch
from torch import Tensor


class ObservationPattern(NamedTuple):
    """Which cells of a batch are observed.

    Attributes
    ----------
    mask : Tensor
        [batch, firm, time], with one firm standing for all in a complete panel.
    counts : Tensor
        [batch, firm]: observed periods.
    first : Tensor
        [batch]: the first period in which any firm is observed.
    last : Tensor
        The last.
    complete : bool
        Whether every cell of every member is observed, and counts once.
    weights : Tensor, optional
        [batch, firm]: how many firms each stands for. `nobs` and `firms` heed them, and `counts` does not.
    clusters : Tensor, optional
        [batch, firm]: a number below that of the firms, which those with related errors share.
    open_ended : bool
        Whether `time` runs on beyond the first and the last period, as it does for rows that were not in a fit.

    Examples
    --------
    >>> import torch
    >>> from torchfrontier import extend
    >>> pattern = extend.ObservationPattern.of(torch.ones(1, 2, 2, dtype=torch.bool))
    >>> pattern.nobs.tolist(), pattern.complete
    ([4.0], True)
    """

    mask: Tensor
    counts: Tensor
    first: Tensor
    last: Tensor
    complete: bool
    weights: Tensor | None = None
    clusters: Tensor | None = None
    open_ended: bool = False

    @staticmethod
    def of(mask: Tensor, *, weights: Tensor | None = None, clusters: Tensor | None = None) -> "ObservationPattern":
        # The mask of a panel that was given none is one value, expanded.
        complete = weights is None and bool((mask if any(mask.stride()) else mask[0, 0, 0]).view(torch.uint8).amin())
        kept = (mask[:, :1] if complete else mask).clone()
        ones = kept.view(torch.uint8)  # whose sums need no wider copy, if they fit
        counts = ones.sum(-1, dtype=torch.uint8 if mask.shape[-1] < 256 else torch.int32).double()
        counts, seen = counts.expand(mask.shape[:2]), ones.amax(1)
        first, last = seen.argmax(-1), mask.shape[-1] - 1 - seen.flip(-1).argmax(-1)
        return ObservationPattern(kept, counts, first, last, complete, weights, clusters)

    @staticmethod
    def on_whole_axis(mask: Tensor) -> "ObservationPattern":
        """With the whole time axis as every member's calendar, and without reading any value on the host."""
        first = torch.zeros(len(mask), dtype=torch.long, device=mask.device)
        return ObservationPattern(mask, mask.sum(-1, dtype=torch.float64), first, first + (mask.shape[-1] - 1), False)

    @property
    def nobs(self) -> Tensor:
        return self.total(self.counts)

    @property
    def firms(self) -> Tensor:
        return self.total((self.counts > 0).to(self.counts.dtype))

    @property
    def independent(self) -> Tensor:
        """[batch]: how many clusters are observed, or without any, how many firms."""
        return (self.by_cluster(self.counts) > 0).sum(-1, dtype=self.counts.dtype)

    def by_cluster(self, values: Tensor) -> Tensor:
        """The sums of [batch, firm, ...] values within clusters, in the same shape."""
        if self.clusters is None:
            return values
        places = self.clusters.view(*self.clusters.shape, *[1] * (values.ndim - 2)).expand_as(values)
        return values.new_zeros(values.shape).scatter_add(1, places, values)

    def total(self, values: Tensor) -> Tensor:
        """[batch]: the sum of [batch, firm, ...] values, with each firm's counted as often as its weight says."""
        if self.weights is None:
            return values.sum(tuple(range(1, values.ndim)))
        return (values.reshape(*values.shape[:2], -1).sum(-1) * self.weights).sum(-1)

    def weighted(self, series: Tensor, power: float = 1.0) -> Tensor:
        """[batch, ..., firm, time] times a power of the weights. That of 1/2 weights their cross products."""
        if self.weights is None:
            return series
        return series * self.weights.pow(power).view(len(self.weights), *[1] * (series.ndim - 3), -1, 1)

    @property
    def periods(self) -> Tensor:
        """T, the length of each member's own calendar, which padding does not change."""
        return (self.last - self.first + 1).to(self.counts.dtype)

    @property
    def time(self) -> Tensor:
        """t = 1…T on each member's own calendar, [batch, 1, time]. Padding repeats the nearest end."""
        index = torch.arange(self.mask.shape[-1], device=self.mask.device)
        index = index if self.open_ended else index.clamp(self.first[:, None], self.last[:, None])
        return (index - self.first[:, None] + 1)[:, None].double()

    def observed(self, values: Tensor, elsewhere: float = 0.0) -> Tensor:
        """[batch, ..., firm, time] values with their unobserved cells replaced."""
        if self.complete:
            return values
        return torch.where(self.mask.unflatten(0, (-1, *[1] * (values.ndim - 3))), values, elsewhere)

    def split(self, firms: int) -> list["ObservationPattern"]:
        """The pattern of so many firms at a time, on the calendar of the whole."""
        counts = self.counts.split(firms, 1)
        masks = [self.mask] * len(counts) if self.complete else self.mask.split(firms, 1)
        weights = [None] * len(counts) if self.weights is None else self.weights.split(firms, 1)
        return [
            self._replace(mask=mask, counts=part, weights=own, clusters=None)
            for mask, part, own in zip(masks, counts, weights, strict=True)
        ]
