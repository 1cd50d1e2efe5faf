"""The command line. Commands import the library only when they run, so that `--help` is quick."""

import click

from torchfrontier.cli.check import check
from torchfrontier.cli.dea import dea, malmquist
from torchfrontier.cli.fit import fit
from torchfrontier.cli.models import models
from torchfrontier.cli.productivity import tfp_index
from torchfrontier.cli.reporting import spell_out_what_the_terminal_lacks
from torchfrontier.cli.score import score
from torchfrontier.cli.simulate import simulate
from torchfrontier.version import __version__


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="torchfrontier")
def main() -> None:
    """Measure firms' efficiency from panel data."""
    spell_out_what_the_terminal_lacks()


for _command in (fit, score, models, simulate, dea, malmquist, tfp_index, check):
    main.add_command(_command)
