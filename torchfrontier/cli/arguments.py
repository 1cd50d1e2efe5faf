"""What the commands that read a table share: their flags."""

from __future__ import annotations

import csv
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import click

if TYPE_CHECKING:
    import pandas as pd

Command = TypeVar("Command", bound=Callable[..., Any])


def together(*flags: Callable[[Any], Any]) -> Callable[[Command], Command]:
    def decorate(command: Command) -> Command:
        for flag in reversed(flags):
            command = flag(command)
        return command

    return decorate


def split_names(text: str) -> list[str]:
    """Names between commas. One that holds a comma goes in double quotes."""
    return [name.strip() for name in next(csv.reader([" ".join(text.splitlines())], skipinitialspace=True))]


def columns(flag: str, help: str, *, required: bool = False, name: str = "") -> Callable[[Command], Command]:
    def listed(_context: click.Context, _parameter: click.Parameter, texts: tuple[str, ...]) -> list[str] | None:
        return [name for text in texts for name in split_names(text)] or None

    return click.option(
        flag, *[name] * bool(name), multiple=True, required=required, metavar="A,B,…", callback=listed, help=help
    )


def table_flags(*, required: bool = True) -> Callable[[Command], Command]:
    return together(
        click.argument("data", required=required, type=click.Path(exists=True, dir_okay=False, path_type=Path)),
        click.option("--entity", required=required, metavar="COLUMN", help="The column that identifies firms."),
        click.option("--time", metavar="COLUMN", help="The column that holds the period."),
        click.option("--by", metavar="COLUMN", help="Treat each group of this column on its own."),
        click.option("--sheet", metavar="NAME", help="A workbook's sheet, if several hold a table."),
        click.option("--encoding", metavar="NAME", help="A text file's, such as cp1250, if it cannot be told."),
        click.option("--delimiter", metavar="SIGN", help="What separates columns, if it cannot be told."),
        click.option(
            "--header-row", type=int, metavar="N", help="The row of the columns' names, if it cannot be told."
        ),
        click.option("--decimal", metavar="SIGN", help="The decimal mark, '.' or ',', if it cannot be told."),
        click.option("--date-order", metavar="ORDER", help="dmy or mdy, if it cannot be told."),
        click.option(
            "--missing", multiple=True, metavar="MARK", help="One more mark of a missing value, such as -999."
        ),
        columns("--names", "The columns' names, for a file that has none."),
        click.option("--wide", is_flag=True, help="DATA has a column for each period; they become year or period."),
        columns("--series", "The columns of a wide table that name its variables, if they cannot be told."),
        click.option(
            "--periods", type=int, metavar="N", help="DATA lists all firms N times without keys: add firm and period."
        ),
        columns("--fill-down", "Columns in which a blank means the value above."),
        columns("--percent", "Columns in which every number is a percentage, with a sign or without."),
        click.option("--member", metavar="NAME", help="The file to read in a zip archive of several."),
    )


def take_table(arguments: dict[str, Any]) -> pd.DataFrame:
    """Remove the file and the flags for reading it from a command's arguments, and read it."""
    from torchfrontier.data.reading.read import read

    options = [name for name in inspect.signature(read).parameters if name not in ("path", "identifiers")]
    identifiers = [arguments[key] for key in ("entity", "by") if arguments[key] is not None]
    return read(arguments.pop("data"), identifiers=identifiers, **{name: arguments.pop(name) for name in options})
