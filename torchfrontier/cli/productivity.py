"""torchfrontier dea, malmquist and tfp-index."""

from typing import Any

import click

from torchfrontier.cli.arguments import columns, table_flags, take_table, together
from torchfrontier.cli.output import DOCUMENTS, TABLES, Output, output_flags
from torchfrontier.cli.reporting import plain_messages

_FORMATS = (*TABLES, *DOCUMENTS)
_quantities = together(
    table_flags(),
    columns("--inputs", "The inputs.", required=True),
    columns("--outputs", "The outputs.", required=True),
)
_frontier = together(
    click.option("--rts", default="crs", show_default=True, help="Returns to scale: crs or vrs."),
    click.option("--orientation", default="output", show_default=True, help="output or input."),
)


@click.command()
@_quantities
@_frontier
@columns("--input-prices", "A price for each input, for cost and allocative efficiency.")
@output_flags(_FORMATS)
def dea(**arguments: Any) -> None:
    """Score the firms in the file DATA by data envelopment analysis."""
    _run("dea", "Data envelopment analysis", **arguments)


@click.command()
@_quantities
@_frontier
@output_flags(_FORMATS)
def malmquist(**arguments: Any) -> None:
    """Compute the Malmquist index and its parts from the file DATA."""
    _run("malmquist", "Malmquist index", **arguments)


@click.command("tfp-index")
@_quantities
@columns("--input-prices", "A price for each input.", required=True)
@columns("--output-prices", "A price for each output, if there are several.")
@click.option("--method", default="tornqvist", show_default=True, help="tornqvist, fisher, solow or kendrick.")
@click.option("--chained/--fixed-base", default=None, help="By default only tornqvist and fisher are chained.")
@output_flags(_FORMATS)
def tfp_index(**arguments: Any) -> None:
    """Compute an index of total factor productivity from the file DATA."""
    _run("tfp_index", "Index of total factor productivity", **arguments)


def _run(name: str, title: str, **arguments: Any) -> None:
    if output := Output.take(arguments, _FORMATS):
        output.check(f"{name}.{ending}" for ending in output.formats)

    from torchfrontier.api import productivity
    from torchfrontier.results.output.summary import Block, Summary, number
    from torchfrontier.results.output.writing import rendered

    with plain_messages():
        table = take_table(arguments)
        result = getattr(productivity, name)(table, **arguments)
        figures = result.drop(columns=[arguments[key] for key in ("by", "entity", "time")], errors="ignore").describe()
        rows = [
            [column, f"{values['count']:,.0f}", *map(number, values[["mean", "std", "min", "50%", "max"]])]
            for column, values in figures.items()
        ]
        facts = [
            (flag.replace("_", " "), ", ".join(value) if isinstance(value, list) else str(value))
            for flag, value in arguments.items()
            if value is not None
        ]
        click.echo(Summary(title, facts, [Block(["", "Rows", "Mean", "Std. dev.", "Min", "Median", "Max"], rows)], []))
        if output:
            output.write({f"{name}.{ending}": rendered(result, ending) for ending in output.formats})
