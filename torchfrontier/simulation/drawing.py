"""Any range of a scenario's replications, always the same ones.

Replications are drawn in runs, each from a stream keyed by the seed, the scenario and the run's number. A run's length
depends on the panel's size alone. So a replication is the same whatever else is in the study, however many there are,
and however the work is divided. A design's settings are not in the key, so the cells of a grid share their draws.
"""

from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from operator import itemgetter
from typing import NamedTuple

import torch
from torch import Tensor

from torchfrontier.core.errors import DataError, SpecificationError
from torchfrontier.core.numerics.batching import Record, joined, map_tensors
from torchfrontier.core.panel import Panel
from torchfrontier.core.random import Random, seeding_torch
from torchfrontier.simulation.designs import Design, Draw, PaperDesign
from torchfrontier.simulation.plan import Plan, Scenario


class Replications(NamedTuple):
    y: Tensor
    x: Tensor
    mask: Tensor | None
    beta: Tensor  # [batch, k]
    effect: Tensor  # [batch, firm, time]
    cost: bool
    z: Tensor | None
    one_sided: bool
    params: dict[str, Tensor]  # [batch] each

    @property
    def draw(self) -> Draw:
        return Draw(**self._asdict())


def run_length(cells: int) -> int:
    """How many panels of so many cells share a stream. Stored studies depend on this rule."""
    return next((length for length in (100, 50, 25, 10, 5, 2) if length * cells <= 2**18), 1)


def in_runs(make: Callable[[int, int], Record], cells: int, start: int, stop: int) -> Record:
    """The panels from start to stop, cut from the whole runs that make(number, length) gives."""
    length = run_length(cells)

    def wanted(number: int) -> tuple[Record, int]:
        first, last = max(start - number * length, 0), min(stop - number * length, length)
        return map_tensors(itemgetter(slice(first, last)), make(number, length)), last - first

    return joined(map(wanted, range(start // length, -(-stop // length))), stop - start)


def draw(plan: Plan, index: int, start: int, stop: int, device: torch.device) -> Replications:
    """index: of the scenario."""
    scenario = plan.scenarios[index]
    run = partial(
        _run, plan, plan.design_at(index), scenario, device if plan.draws == "device" else torch.device("cpu")
    )
    drawn = map_tensors(lambda part: part.to(device), in_runs(run, scenario.n_firms * scenario.n_periods, start, stop))
    if plan.protocol == "paper":
        effect = run("effects", 1).effect.to(device).expand_as(drawn.effect)
        drawn = drawn._replace(y=drawn.y - drawn.effect + effect, effect=effect)
    return drawn


def _run(
    plan: Plan, design: Design, scenario: Scenario, device: torch.device, number: int | str, length: int
) -> Replications:
    random = Random(plan.seed, *scenario, number, device=device)
    shape = (length, scenario.n_firms, scenario.n_periods)
    with nullcontext() if isinstance(design, PaperDesign) else seeding_torch(random):
        made = design(random, *shape)
    try:
        return _checked(made, shape, plan)
    except DataError as error:
        raise SpecificationError(f"The design {scenario.design} is not usable: {error}") from None


def _checked(made: Draw, shape: tuple[int, int, int], plan: Plan) -> Replications:
    if not isinstance(made, Draw):
        raise DataError(f"it returns a {type(made).__name__}. Return torchfrontier.Draw(y, x, beta=..., effect=...).")
    panel = Panel(made.y, made.x, made.mask, z=made.z)
    if panel.y.shape != shape:
        raise DataError(f"y must be [batch, n_firms, n_periods], here {list(shape)}, but is {list(panel.y.shape)}.")
    if plan.efficiency == "absolute" and not made.one_sided:
        raise DataError("its effects are not one-sided, so it has no absolute efficiency. Use efficiency='relative'.")

    def truth(name: str, values: object, *size: int) -> Tensor:
        tensor = torch.as_tensor(values, dtype=torch.float64, device=panel.device).detach()
        try:
            return tensor.expand(size)
        except RuntimeError:
            raise DataError(f"{name} is {list(tensor.shape)}, and must broadcast to {list(size)}.") from None

    beta, effect = truth("beta", made.beta, shape[0], panel.x.shape[-1]), truth("effect", made.effect, *shape)
    if plan.efficiency == "absolute" and (((-effect if made.cost else effect) > 0) & panel.mask).any():
        raise DataError(
            "a one-sided effect is −u, or u for cost, with u ≥ 0, and some have the other sign. Reverse it."
        )
    if plan.protocol == "paper" and not effect.isfinite().all():
        raise DataError("protocol='paper' reuses one draw of the effects in every cell. Give them under the mask too.")
    mask = None if made.mask is None else panel.mask
    z = None if made.z is None else panel.z.detach()
    params = {name: truth(f"params[{name!r}]", value, shape[0]) for name, value in (made.params or {}).items()}
    return Replications(panel.y.detach(), panel.x.detach(), mask, beta, effect, made.cost, z, made.one_sided, params)
