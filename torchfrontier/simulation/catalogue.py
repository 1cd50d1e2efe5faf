"""The built-in designs by name, and any design under other settings."""

import inspect
from collections.abc import Mapping
from dataclasses import fields, is_dataclass, replace
from functools import partial
from typing import Any

from torchfrontier.core.errors import SpecificationError, unknown
from torchfrontier.core.options import checked
from torchfrontier.simulation.adjustment import ADJUSTMENT_DESIGNS
from torchfrontier.simulation.designs import DESIGNS, Design
from torchfrontier.simulation.german_dairy import german_dairy
from torchfrontier.simulation.plants import PlantDesign

NAMED: dict[str, Design] = {**DESIGNS, **ADJUSTMENT_DESIGNS, "german_dairy": german_dairy, "structural": PlantDesign()}


def design(name: str, /, **settings: Any) -> Design:
    """A built-in design as a function `(random, batch, n_firms, n_periods) -> Draw`.

    Parameters
    ----------
    name : str
        One of those that `simulate` takes.
    **settings : object
        Other values for the design's own parameters, such as `sigma_v=0.5`.

    Returns
    -------
    callable
        It draws a batch from a `Random`.

    Examples
    --------
    >>> import torchfrontier as tfr
    >>> drawn = tfr.design("dks4")(tfr.Random(0), 3, 40, 8)
    >>> drawn.x.shape, drawn.one_sided
    (torch.Size([3, 40, 8, 2]), True)
    """
    if not isinstance(name, str) or name not in NAMED:
        raise SpecificationError(unknown("design", name, NAMED))
    return with_settings(NAMED[name], name, settings)


def with_settings(chosen: Design, label: str, settings: Mapping[str, Any]) -> Design:
    """A design's own parameters are its fields if it is a dataclass, and otherwise its further arguments."""
    if not settings:
        return chosen
    if is_dataclass(chosen):
        known = {field.name: getattr(chosen, field.name) for field in fields(chosen)}
        known = {name: value for name, value in known.items() if not callable(value) and name != "one_sided"}
        kinds = {name: type(known.get(name)) for name in settings}
        settings = {
            name: checked(name, value, kinds[name]) if kinds[name] in (int, float) else value
            for name, value in settings.items()
        }
    else:
        arguments = list(inspect.signature(chosen).parameters.values())[4:]
        open_ended = any(argument.kind == argument.VAR_KEYWORD for argument in arguments)
        known = dict.fromkeys(settings if open_ended else (argument.name for argument in arguments))
    for name in settings:
        if name not in known:
            remedy = f"The design {label} has no parameter {name!r}. Give its function that keyword argument."
            raise SpecificationError(unknown(f"parameter of the design {label}:", name, known) if known else remedy)
    return replace(chosen, **settings) if is_dataclass(chosen) else partial(chosen, **settings)
