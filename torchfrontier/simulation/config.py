"""A study as a TOML file. The keys are the arguments of `torchfrontier.simulate` that decide the numbers."""

from pathlib import Path
from typing import Any

from torchfrontier.core.errors import SpecificationError
from torchfrontier.core.estimator import Estimator
from torchfrontier.models.registry import estimator
from torchfrontier.simulation.plan import label_of
from torchfrontier.system.config import Config


class _StudyConfig(Config):
    design: str | list[str]
    estimators: list[str | dict[str, Any]]
    n_firms: int | list[int]
    n_periods: int | list[int]
    replications: int | None = None
    seed: int | None = None
    coverage: bool | None = None
    level: float | None = None
    protocol: str | None = None
    efficiency: str | None = None
    draws: str | None = None
    grid: dict[str, list[bool | int | float | str]] | None = None


def read_config(path: Path) -> dict[str, Any]:
    """Keyword arguments for `simulate`."""
    arguments = _StudyConfig.read(path)
    return {**arguments, "estimators": labelled_estimators(arguments["estimators"], "estimators")}


def labelled_estimators(entries: list[str | dict[str, Any]], key: str) -> dict[str, Estimator]:
    """Each entry is a model's name, or a table with `model`, its options, and a `label` if wanted.

    key: what a message calls the list, if it is worth naming.
    """
    models: dict[str, Estimator] = {}
    for number, entry in enumerate(entries, 1):
        options = {"model": entry} if isinstance(entry, str) else dict(entry)
        name, label = options.pop("model", None), options.pop("label", None)
        try:
            if name is None:
                raise SpecificationError("The key 'model' is missing.")
            model = estimator(name, **options)
            label = label_of(model) if label is None else str(label)
            if label in models:
                raise SpecificationError(f"{label} is there twice. Drop one, or give it another label.")
        except SpecificationError as error:
            raise SpecificationError(f"In {key}, entry {number}: {error}" if key else str(error)) from None
        models[label] = model
    return models
