"""The folder that --out names."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import click

from torchfrontier.cli.arguments import Command, columns, together
from torchfrontier.cli.contents import earlier_files, report_of, with_contents
from torchfrontier.core.errors import unknown
from torchfrontier.results.output.markup import printable
from torchfrontier.system.extras import MissingExtraError, from_extra
from torchfrontier.system.files import as_path, write_together

TABLES = ("csv", "xlsx")
DOCUMENTS = ("txt", "md", "tex", "docx")
FIGURES = ("pdf", "png", "svg")


def output_flags(formats: Sequence[str]) -> Callable[[Command], Command]:
    return together(
        click.option("--out", type=click.Path(file_okay=False, path_type=Path), help="Write the results here."),
        columns("--format", f"Write these beside CSV: {', '.join(formats[1:])}.", name="formats"),
        click.option("--overwrite", is_flag=True, help="Replace the files of an earlier run."),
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
        try:  # now, so that no fit is wasted
            if "docx" in formats:
                from_extra("docx", "word", "--format docx")
        except MissingExtraError as error:
            raise click.ClickException(str(error)) from None
        if formats and out is None:
            raise click.UsageError("--format says what to write, so it needs --out.")
        if out is None:
            return None
        return Output(as_path(out), list(dict.fromkeys(["csv", *formats])), overwrite, arguments["data"])

    def among(self, kinds: Sequence[str]) -> list[str]:
        return [name for name in self.formats if name in kinds]

    def check(self, names: Iterable[str]) -> None:
        for path in (self.folder / name for name in names):
            if path.is_dir() or self._is_data(path):
                what = "a folder" if path.is_dir() else "the data file"
                raise click.ClickException(f"{path} is {what}. Choose another folder for --out.")
            if path.exists() and not path.is_file():
                raise click.ClickException(f"{path} is a device or a pipe. Choose another folder for --out.")
            if path.exists() and not self.overwrite:
                raise click.ClickException(f"{path} exists. Choose another folder for --out, or pass --overwrite.")

    def _is_data(self, path: Path) -> bool:
        return path.exists() and self.data.exists() and path.samefile(self.data)

    def write(self, files: Mapping[str, bytes]) -> None:
        """In place of all that an earlier run of this command wrote. After a failure the folder is as it was."""
        self.check(files)
        command = str(click.get_current_context().command.name)
        earlier = {name: same for name, same in earlier_files(self.folder, command).items() if name not in files}
        unchanged = [name for name, same in earlier.items() if same and not self._is_data(self.folder / name)]
        obsolete = unchanged if report_of(command) in files else []
        listed = sorted(with_contents(files, command).items(), key=lambda item: item[0] != report_of(command))
        through_links = {Path(os.path.realpath(self.folder / name)): content for name, content in listed}
        write_together(through_links, [self.folder / name for name in obsolete])
        if left := [name for name in earlier if name not in unchanged]:
            names = printable(", ".join(left))
            click.echo(f"Warning: These are from an earlier run, but may be yours now, and stay: {names}.", err=True)
        *others, last = files
        click.echo(f"Wrote {', '.join(others) + ' and ' if others else ''}{last} to {self.folder}.", err=True)
