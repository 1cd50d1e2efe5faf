"""torchfrontier dea and malmquist."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import click

from torchfrontier.cli.arguments import columns, split_names, take_table, together
from torchfrontier.cli.contents import report_of
from torchfrontier.cli.output import DOCUMENTS, FIGURES, TABLES, Output, output_flags
from torchfrontier.cli.productivity import quantity_flags
from torchfrontier.cli.reporting import plain_messages

_FORMATS = (*TABLES, *DOCUMENTS, *FIGURES)
_frontier = together(
    click.option("--rts", default="crs", show_default=True, help="Returns to scale: crs, vrs, nirs, ndrs or fdh."),
    click.option("--frontier", default="period", show_default=True, help="period, pooled or sequential."),
)
_bootstrap = together(
    click.option("--bootstrap", type=int, metavar="DRAWS", help="Add intervals, from so many draws, such as 2000."),
    click.option("--level", default=0.95, show_default=True, help="Their coverage."),
    click.option("--seed", default=0, show_default=True, help="Fixes the draws."),
    click.option("--progress/--no-progress", default=True, help="Show a bar for them, on a terminal."),
)


def _direction(_context: click.Context, _parameter: click.Parameter, text: str) -> str | dict[str, float | str]:
    if "=" not in text:
        return text
    direction: dict[str, float | str] = {}
    for name, equals, amount in (part.rpartition("=") for part in split_names(text)):
        if not equals:
            raise click.BadParameter(f"{amount!r} has no amount. Write it as {amount}=1.")
        try:
            direction[name.strip()] = float(amount)
        except ValueError:
            direction[name.strip()] = amount.strip()
    return direction


@click.command()
@quantity_flags
@columns("--fixed-inputs", "Inputs that the firm cannot change.")
@columns("--bad-outputs", "Outputs that are not wanted.")
@columns("--input-prices", "A price for each input, for cost and allocative efficiency.")
@columns("--output-prices", "A price for each output, for revenue efficiency, and with both for profit.")
@_frontier
@click.option("--measure", default="radial", show_default=True, help="radial, directional or slack_based.")
@click.option("--orientation", help="output (a radial measure's default), input, or both (the others').")
@click.option("--direction", default="own", show_default=True, callback=_direction, help="own, mean or A=1,B=COLUMN,…")
@click.option(
    "--reference",
    type=click.Path(exists=True, dir_okay=False, path_type=Path),
    help="A file whose rows span the frontier. It is read like DATA.",
)
@click.option("--reference-sheet", metavar="NAME", help="Its sheet, or without --reference another sheet of DATA.")
@click.option("--super-efficiency", is_flag=True, help="Leave each firm out of its own frontier.")
@click.option("--slacks", is_flag=True, help="Add each variable's slack and target to the scores.")
@click.option("--shadow-prices", is_flag=True, help="Add each variable's shadow price.")
@click.option("--returns-to-scale", is_flag=True, help="Add whether returns are increasing, constant or decreasing.")
@_bootstrap
@click.option("--determinants", metavar="FORMULA", help="Regress 1 / efficiency on terms, such as '~ age + size'.")
@click.option(
    "--algorithm", default=2, show_default=True, help="Of that regression: 2 removes the scores' bias, 1 not."
)
@output_flags(_FORMATS)
def dea(reference: Path | None, reference_sheet: str | None, **arguments: Any) -> None:
    """Score the firms in the file DATA by data envelopment analysis."""
    tables = {"dea": "efficiency", "dea_peers": "peers", "dea_targets": "targets"}
    tables |= {"dea_determinants": "tidy"} if arguments["determinants"] is not None else {}
    output = _output(arguments, "dea", tables)

    from torchfrontier.api.dea import fit_dea

    rivals = None
    if reference or reference_sheet:
        with plain_messages("In the reference table: "):
            source = {} if reference is None else {"data": reference, "member": None}
            rivals = take_table(arguments | source | {"sheet": reference_sheet})
    with plain_messages():
        data = take_table(arguments)
        result = fit_dea(
            data, reference=rivals, **{name: given for name, given in arguments.items() if given is not None}
        )
        _deliver(result, output, "dea", {name: getattr(result, method) for name, method in tables.items()}, reference)


@click.command()
@quantity_flags
@_frontier
@click.option("--orientation", default="output", show_default=True, help="output or input.")
@click.option("--decompose", is_flag=True, help="Split efficiency change into its pure and scale parts.")
@_bootstrap
@output_flags(_FORMATS)
def malmquist(**arguments: Any) -> None:
    """Compute the Malmquist index and its parts from the file DATA."""
    output = _output(arguments, "malmquist", ["malmquist"])

    from torchfrontier.api.productivity import malmquist_results

    with plain_messages():
        result = malmquist_results(take_table(arguments), **arguments)
        _deliver(result, output, "malmquist", {"malmquist": lambda: result.table})


def _output(arguments: dict[str, Any], command: str, tables: Iterable[str]) -> Output | None:
    """Files that are in the way are found before any work is done."""
    if output := Output.take(arguments, _FORMATS):
        endings = output.among((*TABLES, *DOCUMENTS))
        output.check([report_of(command), *(f"{name}.{ending}" for name in tables for ending in endings)])
    return output


def _deliver(
    result: Any, output: Output | None, command: str, tables: dict[str, Callable[[], Any]], read: Path | None = None
) -> None:
    """read: a file beside the data that must not be replaced."""
    from torchfrontier.results.output.dea_report import TITLES, dea_report
    from torchfrontier.results.output.figures import Figures
    from torchfrontier.results.output.writing import rendered

    click.echo(result.summary())
    if output is None:
        return
    figures, endings = Figures(), output.among((*TABLES, *DOCUMENTS))
    made = {name: table() for name, table in tables.items()}
    files = {f"{name}.{ending}": rendered(table, ending) for name, table in made.items() for ending in endings}
    files[report_of(command)] = dea_report(result, figures)
    for ending in output.among(FIGURES):
        for name, content in figures.files(result, ending, TITLES):
            files[f"figures/{name if name == command else f'{command}_{name}'}.{ending}"] = content
    for path in (output.folder / name for name in files):
        if read is not None and path.exists() and path.samefile(read):
            raise click.ClickException(f"{path} is the reference file. Choose another folder for --out.")
    output.write(files)
