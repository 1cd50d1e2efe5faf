"""torchfrontier score."""

from pathlib import Path
from typing import Any

import click

from torchfrontier.cli.arguments import table_flags, take_table
from torchfrontier.cli.decisions import benchmark_of, targets_flag
from torchfrontier.cli.reporting import plain_messages
from torchfrontier.system.files import as_path


@click.command()
@click.argument("result", type=click.Path(exists=True, dir_okay=False, path_type=Path))
@table_flags(required=False)
@targets_flag
@click.option("--predict", is_flag=True, help="Predict the response, which DATA then need not have.")
@click.option("--out", type=click.Path(dir_okay=False, path_type=Path), help="Write this file, such as scores.csv.")
@click.option("--overwrite", is_flag=True, help="Replace that file if it exists.")
def score(
    result: Path, targets: str | None, predict: bool, out: Path | None, overwrite: bool, **arguments: Any
) -> None:
    """Score the rows of DATA against RESULT, a fit that was saved, without fitting again.

    Give --entity, --time and --by only where DATA names those columns differently.
    """
    benchmark, data = benchmark_of(targets), arguments["data"]
    if data is None:
        raise click.UsageError("Give the file DATA after RESULT.")
    if predict and benchmark is not None:
        raise click.UsageError("--predict and --targets give different tables. Choose one.")
    out = out and as_path(out)
    if out is not None and out.exists() and (not overwrite or out.samefile(data) or out.samefile(result)):
        raise click.ClickException(
            f"{out} exists. Choose another file for --out" + ("." if overwrite else ", or pass --overwrite.")
        )
    with plain_messages():
        from torchfrontier.results.grouped import GroupedResults
        from torchfrontier.results.output.writing import readable, write
        from torchfrontier.results.results import Results
        from torchfrontier.results.saving.files import load

        if not isinstance(fit := load(result), Results | GroupedResults):
            raise click.ClickException(
                f"{result} is a structural model or a cost system, which scores only its own rows."
            )
        keys = (next(iter(fit.values())) if isinstance(fit, GroupedResults) else fit).member.keys
        names = {
            role: getattr(keys, role)
            for role in ("entity", "time", "by")
            if role != "by" or isinstance(fit, GroupedResults)
        }
        arguments |= {role: arguments[role] or name for role, name in names.items()}
        rows = take_table(arguments).rename(
            columns={arguments[role]: name for role, name in names.items() if name is not None}
        )
        if predict:
            table = fit.predict(rows)
        else:
            table = fit.efficiency(data=rows) if benchmark is None else fit.targets(benchmark, data=rows)
        if out is None:
            click.echo(readable(table.reset_index(drop=True)))
        else:
            write(table.reset_index(drop=True), out)
            click.echo(f"Wrote {out}.", err=True)
