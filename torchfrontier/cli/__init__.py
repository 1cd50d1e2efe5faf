"""The command line. Commands import the library only when they run, so that `--help` is quick."""

import click

from torchfrontier import __version__
from torchfrontier.cli.fit import fit
from torchfrontier.cli.simulate import simulate


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="torchfrontier")
def main() -> None:
    """Measure firms' efficiency from panel data."""


main.add_command(fit)
main.add_command(simulate)
