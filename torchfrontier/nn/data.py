"""A table as mini-batches of whole firms."""

from collections.abc import Hashable
from typing import Annotated, NamedTuple

import pandas as pd
import torch
from pytorch_lightning import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader, TensorDataset

from torchfrontier.core.errors import DataError, SpecificationError, count, warn
from torchfrontier.core.options import Between, Seed, checked
from torchfrontier.core.panel import Panel
from torchfrontier.core.random import Random
from torchfrontier.data.formula import Formula
from torchfrontier.data.frames import AnyFrame
from torchfrontier.data.groups import Group, describe_missing, split, to_panel
from torchfrontier.data.rows import Table


class PanelSource(NamedTuple):
    """What a frontier needs of its data besides the batches."""

    response: str
    group: Group
    keys: Table
    training: tuple[Tensor, Tensor, Tensor]  # y, x and the mask of the training firms


class PanelDataModule(LightningDataModule):
    """Batches of (y [firm, time], x [firm, time, k], mask), with some firms held out whole for validation.

    Parameters
    ----------
    formula, data, entity, time : str
        As in `torchfrontier.fit`. The formula's terms are the network's inputs.
    batch_size : int
        In firms.
    validation : float
        The share of firms that is held out.
    seed : int
        Fixes which firms those are, and the order of the batches.

    Examples
    --------
    >>> import torchfrontier as tfr
    >>> farms = tfr.datasets.load("rice_farms")
    >>> formula = "log(goutput) ~ log(size) + log(totlabor)"
    >>> tfr.nn.PanelDataModule(formula, farms, entity="id", time="season").terms
    ['log(size)', 'log(totlabor)']
    """

    def __init__(
        self,
        formula: str,
        data: AnyFrame,
        *,
        entity: Hashable | None = None,
        time: Hashable | None = None,
        batch_size: int = 32,
        validation: float = 0.2,
        seed: int = 0,
    ) -> None:
        super().__init__()
        self._batch_size = checked("batch_size", batch_size, Annotated[int, Between(1, 10**9)])
        validation = checked("validation", validation, Annotated[float, Between(0, 0.9)])
        self._seed = checked("seed", seed, Seed)
        parsed, table = Formula.parse(formula), Table.of(data, entity, time, None)
        if parsed.learns_from_sample:
            raise SpecificationError(
                "center() and scale() would mean something else on other data. Leave them out: a NeuralFrontier "
                "standardises its inputs itself."
            )
        self._response = parsed.response.text
        (self._group,), self._keys = split(table, parsed), table.keys_only()
        if self._group.left_out:
            missing = describe_missing(self._group.missing)
            warn(f"Left out {count(self._group.left_out, 'row')} with missing values ({missing}).")

        self.panel: Panel = to_panel([self._group])
        """All firms, as a batch of one."""
        self.terms: list[str] = self._group.design.names
        """The names of the inputs, in order."""
        firms = self._group.firms
        held_out = max(1, round(validation * firms)) if validation else 0
        if held_out >= firms:
            raise DataError(
                f"Holding out {held_out} of {count(firms, 'firm')} leaves none to train on. Lower validation."
            )
        order = Random(self._seed, "validation").uniform(firms).argsort()
        self._validation, self._training = order[:held_out], order[held_out:]

    @property
    def held_out(self) -> list[Hashable]:
        """The firms that training does not see."""
        entities = self._keys.column(self._keys.entity).iloc[self._group.rows]
        return list(entities[pd.Series(self._group.firm).isin(self._validation.tolist()).to_numpy()].unique())

    def train_dataloader(self) -> DataLoader[tuple[Tensor, ...]]:
        return self._loader(self._training, shuffle=True)

    def val_dataloader(self) -> DataLoader[tuple[Tensor, ...]] | list[None]:
        return self._loader(self._validation, shuffle=False) if len(self._validation) else []

    def predict_dataloader(self) -> DataLoader[tuple[Tensor, ...]]:
        """All firms as one batch, since scores may be relative to the best of them.

        Returns
        -------
        DataLoader
        """
        return DataLoader(
            TensorDataset(self.panel.y[0], self.panel.x[0], self.panel.mask[0]), batch_size=self._group.firms
        )

    def _firms(self, firms: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        return self.panel.y[0, firms], self.panel.x[0, firms], self.panel.mask[0, firms]

    def _loader(self, firms: Tensor, *, shuffle: bool) -> DataLoader[tuple[Tensor, ...]]:
        generator = torch.Generator().manual_seed(self._seed)
        return DataLoader(
            TensorDataset(*self._firms(firms)), batch_size=self._batch_size, shuffle=shuffle, generator=generator
        )


def source_of(data: PanelDataModule) -> PanelSource:
    return PanelSource(data._response, data._group, data._keys, data._firms(data._training))
