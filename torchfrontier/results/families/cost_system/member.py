"""One member of a batched cost system, tied to the rows and names that it came from."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfrontier.core.inference.covariance import delta_variances
from torchfrontier.core.numerics.batching import detach, take
from torchfrontier.core.status import Status
from torchfrontier.data.costs import CostRoles
from torchfrontier.data.groups import Group
from torchfrontier.data.rows import Table
from torchfrontier.data.translog import TIME, quoted
from torchfrontier.models.cost_system.elasticities import is_regular
from torchfrontier.models.cost_system.model import CostFit
from torchfrontier.models.structural.cost import translog_names
from torchfrontier.results.hypotheses import Clusters


class CostSource(NamedTuple):
    roles: CostRoles
    keys: Table
    group: Group


@dataclass(frozen=True)
class CostMember:
    fit: CostFit
    index: int
    source: CostSource

    def of(self, values: Tensor) -> np.ndarray:
        return values[self.index].numpy(force=True)

    def by_row(self, values: Tensor) -> np.ndarray:
        """[..., row] from [batch, ..., firm, time], or NaN without estimates."""
        group = self.source.group
        return np.where(self.estimated, self.of(values)[..., group.firm, group.calendar.period], np.nan)

    @property
    def status(self) -> Status:
        return Status(int(self.of(self.fit.optimum.status)))

    @property
    def estimated(self) -> bool:
        return self.status < Status.SINGULAR

    @property
    def clusters(self) -> Clusters | None:
        return Clusters(self.source.group.firms) if self.fit.model.cov_type == "cluster" else None

    @property
    def dof(self) -> float:
        """Of t statistics."""
        return np.inf if self.clusters is None else self.clusters.firms - 1

    @property
    def prices(self) -> int:
        """How many there are besides the numeraire's."""
        return len(self.source.roles.input_prices) - 1

    @cached_property
    def coordinates(self) -> list[str]:
        """The names of all the parameters that the model can have."""
        roles = self.source.roles
        *prices, numeraire = map(quoted, roles.input_prices)
        logs = [f"log({level})" for level in (*(f"{w} / {numeraire}" for w in prices), *map(quoted, roles.outputs))]
        terms = translog_names([*logs, TIME] if self.fit.model.trend else logs)
        return ["Intercept", *terms, *(f"log_theta:{price}" for price in prices)]

    @property
    def names(self) -> list[str]:
        model = self.fit.model
        return self.coordinates[int(model.firm_effects) : None if model.shadow_prices else -self.prices]

    @cached_property
    def _z(self) -> Tensor:
        """The variables in each row, [1, variable, row]."""
        own = take(detach(self.fit.costs), self.fit.optimum.status.new_tensor([self.index]))
        group = self.source.group
        return self.fit.model.equations(own).z[..., group.firm * own.mask.shape[-1] + group.calendar.period]

    @property
    def _point(self) -> Tensor:
        return self.fit.optimum.point[self.index, None].detach() + (0.0 if self.estimated else torch.nan)

    @property
    def regular(self) -> np.ndarray:
        return is_regular(self._point, self._z, self.prices)[0].numpy(force=True)

    def measured(self, measure: Callable[[Tensor, Tensor], Tensor], *, rows: bool) -> tuple[np.ndarray, np.ndarray]:
        """measure(point, z) and its standard errors, flattened: in each row, or at the centre of the data."""

        def flat(point: Tensor) -> Tensor:
            return measure(point, self._z if rows else torch.zeros_like(self._z[..., :1])).flatten(1)

        with torch.inference_mode(False):
            variances = delta_variances(flat, self._point, self.fit.covariances[0][self.index, None])
            return flat(self._point)[0].numpy(force=True), variances[0].clamp_min(0).sqrt().numpy(force=True)
