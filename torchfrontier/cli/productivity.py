"""torchfrontier tfp-index, and the flags that it shares with dea and malmquist."""

from typing import Any

import click

from torchfrontier.cli.arguments import columns, table_flags, take_table, together
from torchfrontier.cli.output import DOCUMENTS, TABLES, Output, output_flags
from torchfrontier.cli.reporting import plain_messages

_FORMATS = (*TABLES, *DOCUMENTS)
quantity_flags = together(
    table_flags(),
    columns("--inputs", "The inputs.", required=True),
    columns("--outputs", "The outputs.", required=True),
)


@click.command("tfp-index")
@quantity_flags
@columns("--input-prices", "A price for each input.", required=True)
@columns("--output-prices", "A price for each output, if there are several.")
@click.option("--method", default="tornqvist", show_default=True, help="tornqvist, fisher, solow or kendrick.")
@click.option("--chained/--fixed-base", default=None, help="By default only tornqvist and fisher are chained.")
@output_flags(_FORMATS)
def tfp_index(**arguments: Any) -> None:
    """Compute an index of total factor productivity from the file DATA."""
    if output := Output.take(arguments, _FORMATS):
        output.check(f"tfp_index.{ending}" for ending in output.formats)

    from torchfrontier.api import productivity
    from torchfrontier.results.output.blocks import described
    from torchfrontier.results.output.summary import Summary
    from torchfrontier.results.output.writing import rendered

    with plain_messages():
        table = take_table(arguments)
        result = productivity.tfp_index(table, **arguments)
        figures = result.drop(columns=[arguments[key] for key in ("by", "entity", "time")], errors="ignore")
        facts = [
            (flag.replace("_", " "), ", ".join(value) if isinstance(value, list) else str(value))
            for flag, value in arguments.items()
            if value is not None
        ]
        click.echo(Summary("Index of total factor productivity", facts, [described(figures)], []))
        if output:
            output.write({f"tfp_index.{ending}": rendered(result, ending) for ending in output.formats})
