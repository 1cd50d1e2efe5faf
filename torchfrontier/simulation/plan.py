"""What a study computes: everything on which its numbers depend, checked."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import Annotated, Any, Literal, NamedTuple, TypeVar

import numpy as np
from torch import Tensor

from torchfrontier.core.errors import SpecificationError
from torchfrontier.core.estimator import Estimator
from torchfrontier.core.options import Between, Seed, changed_options, checked, checked_level
from torchfrontier.core.panel import Panel
from torchfrontier.models.registry import with_options
from torchfrontier.simulation.catalogue import NAMED, design, with_settings
from torchfrontier.simulation.columns import is_built_in
from torchfrontier.simulation.designs import Design, Draw

Protocol = Literal["redraw", "paper"]
Efficiency = Literal["relative", "absolute"]
Draws = Literal["device", "cpu"]
Item = TypeVar("Item")

MOST_CELLS = 10_000_000
"""Firms × periods in one panel."""
MOST_SCENARIOS, MOST_ESTIMATORS = 1000, 50
_SIZES = {"n_firms": Annotated[int, Between(1, 1_000_000)], "n_periods": Annotated[int, Between(1, 2000)]}
_REPLICATIONS = Annotated[int, Between(1, 100_000_000)]


class Scenario(NamedTuple):
    """One point of a study's grid."""

    design: str
    n_firms: int
    n_periods: int


Function = Callable[[Panel], Any]
Metric = Callable[[Any, Draw], Tensor]
Setting = bool | int | float | str


@dataclass(frozen=True, kw_only=True)
class Plan:
    designs: dict[str, Design]
    estimators: dict[str, Estimator | Function]
    metrics: dict[str, Metric]
    scenarios: list[Scenario]
    settings: list[dict[str, Setting]]
    """Of the design's own parameters, in each scenario."""
    grid: list[str]
    """The fields of a scenario that were given as lists, and the settings. They index the table."""
    replications: int
    seed: int
    level: float | None
    """Of the intervals whose coverage is wanted, if it is."""
    protocol: Protocol
    efficiency: Efficiency
    draws: Draws

    @staticmethod
    def of(
        *,
        design: Any,
        estimators: Any,
        n_firms: Any,
        n_periods: Any,
        coverage: bool,
        level: float,
        grid: Any,
        metrics: Any,
        compile: bool = False,
        **settings: Any,
    ) -> "Plan":
        """From the arguments of `torchfrontier.simulate`."""
        designs = _labelled("design", design, _design)
        firms, periods = _sizes("n_firms", n_firms), _sizes("n_periods", n_periods)
        if max(firms) * max(periods) > MOST_CELLS:
            raise SpecificationError(
                f"n_firms × n_periods is {max(firms) * max(periods):,}, and the limit is {MOST_CELLS:,}. Lower either."
            )
        axes = _axes(grid)
        if math.prod(map(len, (designs, firms, periods, *axes.values()))) > MOST_SCENARIOS:
            raise SpecificationError(
                f"design, n_firms, n_periods and grid make more than {MOST_SCENARIOS:,} combinations. Split the study."
            )
        models = _labelled("estimators", estimators, _estimator)
        if len(models) > MOST_ESTIMATORS:
            raise SpecificationError(f"estimators has more than {MOST_ESTIMATORS} entries. Split the study.")
        if checked("compile", compile, bool):
            models = {
                label: replace(model, compile=True) if isinstance(model, Estimator) else model
                for label, model in models.items()
            }
        kinds = {
            "replications": _REPLICATIONS,
            "seed": Seed,
            "protocol": Protocol,
            "efficiency": Efficiency,
            "draws": Draws,
        }
        level = checked_level(level)
        points: list[Any] = list(product(designs, firms, periods, *axes.values()))
        return Plan(
            designs=designs,
            estimators=models,
            metrics=_metrics(metrics),
            scenarios=[Scenario(*point[:3]) for point in points],
            settings=[dict(zip(axes, point[3:], strict=True)) for point in points],
            grid=[
                name
                for name, given in zip(Scenario._fields, (design, n_firms, n_periods), strict=True)
                if _several(given)
            ]
            + list(axes),
            level=level if checked("coverage", coverage, bool) else None,
            **{name: checked(name, settings[name], kind) for name, kind in kinds.items()},
        )

    def design_at(self, index: int) -> Design:
        label = self.scenarios[index].design
        return with_settings(self.designs[label], label, self.settings[index])


def numerical_options(model: Estimator) -> dict[str, Any]:
    """Compiling changes no number, so a study that was begun without it may be resumed with it."""
    return {name: value for name, value in changed_options(model).items() if name != "compile"}


def label_of(model: Estimator) -> str:
    options = ", ".join(f"{name}={value}" for name, value in numerical_options(model).items())
    return model.name + (f"({options})" if options else "")


def _several(given: Any) -> bool:
    return isinstance(given, Iterable) and not isinstance(given, str) and not callable(given)


def _sizes(key: str, given: Any) -> list[int]:
    return list(_labelled(key, given, lambda size: (str(size), checked(key, size, _SIZES[key]))).values())


def _labelled(key: str, given: Any, resolve: Callable[[Any], tuple[str, Item]]) -> dict[str, Item]:
    """One item, a list of them, or a mapping from labels to them, as a mapping."""
    if isinstance(given, Mapping):
        pairs = [(str(label), resolve(item)[1]) for label, item in given.items()]
    else:
        pairs = [resolve(item) for item in (given if _several(given) else [given])]
    if not pairs:
        raise SpecificationError(f"{key} is empty. Give at least one.")
    labelled: dict[str, Item] = {}
    for label, item in pairs:
        if label in labelled:
            raise SpecificationError(f"{key} has {label} twice. Drop one, or give them different labels.")
        labelled[label] = item
    return labelled


def _axes(grid: Any) -> dict[str, list[Setting]]:
    if grid is not None and not (isinstance(grid, Mapping) and all(isinstance(name, str) for name in grid)):
        raise SpecificationError("grid must map a design's parameters to lists of values, as {'snr': [0.5, 1, 2]}.")
    axes = {}
    for name, given in (grid or {}).items():
        if name in (*Scenario._fields, "estimator", "replication") or is_built_in(name):
            raise SpecificationError(f"A study's table has its own {name}, so grid cannot. Rename the parameter.")
        given = given.tolist() if hasattr(given, "tolist") else given
        axes[name] = list(_labelled(f"grid[{name!r}]", given, partial(_setting, name)).values())
    return axes


def _setting(name: str, value: Any) -> tuple[str, Setting]:
    value = value.item() if isinstance(value, np.generic) else value
    if not isinstance(value, Setting) or (isinstance(value, float) and not math.isfinite(value)):
        raise SpecificationError(f"In grid, {name} has {value!r}. Use finite numbers, words, or True and False.")
    return (value if isinstance(value, str) else repr(float(value))), value


def _metrics(metrics: Any) -> dict[str, Metric]:
    metrics = {} if metrics is None else metrics
    if not isinstance(metrics, Mapping) or not all(isinstance(n, str) and callable(f) for n, f in metrics.items()):
        raise SpecificationError(
            "metrics must map names to functions of (fit, draw), each giving a number a replication."
        )
    for name in metrics:
        if is_built_in(name) or name in (*Scenario._fields, "estimator", "replication"):
            raise SpecificationError(f"A study's table has a column like {name} already. Rename the metric.")
    return dict(metrics)


def _design(given: Any) -> tuple[str, Design]:
    chosen = given if callable(given) else design(given)
    built_in = (name for name, known in NAMED.items() if known is chosen)
    return next(built_in, None) or _name_of(chosen), chosen


def _estimator(model: Any) -> tuple[str, Estimator | Function]:
    if callable(model) and not isinstance(model, Estimator | type):
        return _name_of(model), model
    chosen = with_options(model, {})
    return label_of(chosen), chosen


def _name_of(function: Any) -> str:
    function = function.func if isinstance(function, partial) else function
    return getattr(function, "__name__", type(function).__name__)
