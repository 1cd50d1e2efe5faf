"""What a neural frontier remembers of its training data, so that other data are read in the same way."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchfrontier.core.errors import DataError
from torchfrontier.data.groups import Group
from torchfrontier.nn.data import PanelDataModule, source_of


class TrainingRecord(torch.nn.Module):
    """The means and spreads of [x, y], their names, and the calendar. Empty until the training data are seen."""

    mean: Tensor
    spread: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.facts: dict[str, Any] = {}
        self.register_buffer("mean", torch.empty(0))
        self.register_buffer("spread", torch.empty(0))
        self.register_load_state_dict_pre_hook(TrainingRecord._make_room)  # type: ignore[no-untyped-call]

    def learn(self, data: PanelDataModule) -> None:
        y, x, mask = source_of(data).training
        spread, mean = torch.std_mean(torch.cat([x[mask], y[mask][:, None]], -1), 0, correction=0)
        self.mean, self.spread = mean.to(self.mean), spread.masked_fill(spread == 0, 1).to(self.spread)
        calendar = source_of(data).group.calendar
        self.facts = {
            "response": source_of(data).response,
            "terms": data.terms,
            "end": calendar.end,
            "step": calendar.step,
        }

    def aligned(self, data: PanelDataModule, *, ends_fixed: bool) -> Group:
        """The data on a calendar with the training one's step.

        ends_fixed: whether parameters belong to the last period, so that the calendar must end there too.
        """
        trained, given = [self.facts["response"], *self.facts["terms"]], [source_of(data).response, *data.terms]
        if trained != given:
            raise DataError(
                f"The frontier was trained on {trained}, not {given}. Use the same formula, on data in which every "
                "category occurs: to score some firms, pass them all and select from the table."
            )
        own, step = source_of(data).group.calendar, self.facts["step"]
        to_go, off_step = divmod(self.facts["end"] - own.end + (own.length - 1 - own.period) * own.step, step)
        if off_step.any() or (ends_fixed and to_go.min() < 0):
            raise DataError(
                f"The periods {own.description} do not lie on the calendar that the frontier was trained on, or run "
                "past its end, to which its parameters belong. Train on data that cover them."
            )
        length = int(to_go.max() - (0 if ends_fixed else to_go.min())) + 1
        return replace(source_of(data).group, calendar=own._replace(period=to_go.max() - to_go, length=length))

    def get_extra_state(self) -> dict[str, Any]:
        return self.facts

    def set_extra_state(self, state: dict[str, Any]) -> None:
        self.facts = state

    def _make_room(self, state: dict[str, Any], prefix: str, *_: Any) -> None:
        shape = state.get(f"{prefix}mean", self.mean).shape
        self.mean, self.spread = self.mean.new_empty(shape), self.spread.new_empty(shape)
