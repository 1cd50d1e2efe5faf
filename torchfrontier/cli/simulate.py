"""torchfrontier simulate."""

from pathlib import Path
from typing import Any

import click

from torchfrontier.cli.reporting import plain_messages

_TABLE = "table.csv"


def _devices(_context: click.Context, _parameter: click.Parameter, text: str) -> int | str:
    if text != "auto" and not text.isdecimal():
        raise click.BadParameter(f"give a number of processes or 'auto', not {text!r}.")
    return text if text == "auto" else int(text)


@click.command()
@click.argument("config", type=click.Path(exists=True, dir_okay=False, path_type=Path))
@click.option(
    "--out",
    type=click.Path(file_okay=False, path_type=Path),
    help=f"Keep the blocks and {_TABLE} here, and resume from here.",
)
@click.option("--device", default="cpu", show_default=True, help="cpu, cuda or cuda:N.")
@click.option(
    "--devices",
    default="auto",
    metavar="N",
    callback=_devices,
    help="Processes that share the work. By default those of torchrun or srun, or one for each GPU.",
)
@click.option(
    "--memory", default=1.0, show_default=True, metavar="GB", help="For each process. Give a GPU most of what it has."
)
@click.option("--compile", is_flag=True, help="Compile the searches, for a long study on a GPU.")
def simulate(config: Path, out: Path | None, **arguments: Any) -> None:
    """Run the Monte Carlo study in the TOML file CONFIG and print its table."""
    from torchfrontier.api.simulate import simulate
    from torchfrontier.results.output.writing import write
    from torchfrontier.simulation.config import read_config
    from torchfrontier.simulation.distributed import launched

    with plain_messages():
        study = simulate(**read_config(config), out=out, **arguments)
        if (world := launched()) and world.rank != 0:
            return
        click.echo(study.summary())
        if out:
            write(study.table(), out / _TABLE)
            click.echo(f"Wrote {out / _TABLE}.", err=True)
