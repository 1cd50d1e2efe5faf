"""The folder that --out names."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import click

from torchfrontier.cli.arguments import Command, columns, together
from torchfrontier.core.errors import unknown

TABLES = ("csv", "xlsx")
DOCUMENTS = ("txt", "md", "tex")
FIGURES = ("pdf", "png", "svg")


def output_flags(formats: Sequence[str]) -> Callable[[Command], Command]:
    return together(
        click.option("--out", type=click.Path(file_okay=False, path_type=Path), help="Write the results here."),
        columns("--format", f"Write these beside CSV: {', '.join(formats[1:])}.", name="formats"),
        click.option("--overwrite", is_flag=True, help="Replace files that exist."),
    )


@dataclass(frozen=True)
class Output:
    folder: Path
    formats: list[str]
    overwrite: bool
    data: Path

    @staticmethod
    def take(arguments: dict[str, Any], known: Sequence[str]) -> Output | None:
        """Remove these flags from a command's arguments."""
        out, formats, overwrite = (arguments.pop(key) for key in ("out", "formats", "overwrite"))
        formats = [name.lower().lstrip(".") for name in formats or ()]
        for name in formats:
            if name not in known:
                raise click.UsageError(unknown("format", name, known))
        if formats and out is None:
            raise click.UsageError("--format says what to write, so it needs --out.")
        return (
            None if out is None else Output(out, list(dict.fromkeys(["csv", *formats])), overwrite, arguments["data"])
        )

    def among(self, kinds: Sequence[str]) -> list[str]:
        return [name for name in self.formats if name in kinds]

    def check(self, names: Iterable[str]) -> None:
        for path in (self.folder / name for name in names):
            if path.is_dir() or (path.exists() and self.data.exists() and path.samefile(self.data)):
                what = "a folder" if path.is_dir() else "the data file"
                raise click.ClickException(f"{path} is {what}. Choose another folder for --out.")
            if path.exists() and not self.overwrite:
                raise click.ClickException(f"{path} exists. Choose another folder for --out, or pass --overwrite.")

    def write(self, files: Mapping[str, bytes]) -> None:
        """All have been made by now, so a mistake cannot leave new files beside an earlier run's."""
        from torchfrontier.system.files import write_file

        self.check(files)
        for name, content in files.items():
            write_file(self.folder / name, content)
        *others, last = files
        click.echo(f"Wrote {', '.join(others) + ' and ' if others else ''}{last} to {self.folder}.", err=True)
