"""torchfrontier models."""

import textwrap
from collections.abc import Container
from dataclasses import Field, fields
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

import click

from torchfrontier.cli.reporting import plain_messages
from torchfrontier.core.docstrings import documented, introduction
from torchfrontier.core.errors import SpecificationError, unknown

_WIDTH = 100
_KINDS = {bool: "true or false", int: "a whole number", float: "a number"}


@click.command()
@click.argument("name", required=False)
def models(name: str | None) -> None:
    """List the models and their options, or describe the model NAME."""
    from torchfrontier.core.estimator import Estimator
    from torchfrontier.core.options import option_types
    from torchfrontier.models.registry import MODELS

    shared = option_types(Estimator)
    if name is None:
        indent = max(map(len, MODELS)) + 2
        for model in MODELS.values():
            options = ", ".join(_setting(field) for field in _ordered(model, shared) if field.name not in shared)
            click.echo(
                "\n".join([model.name.ljust(indent) + model().info.title, *_wrapped(" " * indent + options, indent)])
            )
        click.echo(f"\nAll take {', '.join(shared)}. Set an option with --option NAME=VALUE.")
        click.echo("'torchfrontier models NAME' describes a model and the values of its options.")
        return
    with plain_messages():
        if name not in MODELS:
            raise SpecificationError(unknown("model", name, MODELS))
    model = MODELS[name]
    kinds = option_types(model) | {"cov_type": Literal[model().info.cov_types]}
    meanings = {option: " ".join(meaning.split()) for option, (_, meaning) in documented(model).items()}
    click.echo(f"{name}: {model().info.title}\n\n{introduction(model)}\n")
    click.echo("Options, with their defaults and values:")
    for field in _ordered(model, shared):
        click.echo("\n".join(_wrapped(f"  {_setting(field)}  [{_values(kinds[field.name])}]", 6)))
        click.echo("\n".join(_wrapped(" " * 6 + meanings.get(field.name, ""), 6)))


def _ordered(model: type, shared: Container[str]) -> list[Field[Any]]:
    """The options that say most about the model come first."""
    return sorted(fields(model), key=lambda field: (field.name in shared, field.name in ("trim", "max_iterations")))


def _setting(field: Field[Any]) -> str:
    """As --option spells it."""
    return f"{field.name}" if field.default is None else f"{field.name}={str(field.default).lower()}"


def _values(kind: Any) -> str:
    origin, parts = get_origin(kind), get_args(kind)
    if origin in (Union, UnionType):
        return ", or ".join(_values(part) for part in parts if part is not NoneType)
    if origin is Literal:
        return " | ".join(parts)
    if origin is Annotated:
        limits = parts[1]
        return (
            f"{_KINDS[parts[0]]} from {limits.low:,} to {limits.high:,}"
            if parts[0] in _KINDS
            else "terms, as '~ a + b'"
        )
    return _KINDS[kind]


def _wrapped(text: str, indent: int) -> list[str]:
    return textwrap.wrap(text, _WIDTH, subsequent_indent=" " * indent)
