"""torchfrontier fit."""

from __future__ import annotations

import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
from click.core import ParameterSource

from torchfrontier.cli.arguments import table_flags, take_table
from torchfrontier.cli.decisions import Decisions, decision_flags
from torchfrontier.cli.output import DOCUMENTS, FIGURES, TABLES, Output, output_flags
from torchfrontier.cli.reporting import plain_messages
from torchfrontier.cli.technology import take_technology, technology_flags
from torchfrontier.core.errors import SpecificationError, unknown

if TYPE_CHECKING:
    from torchfrontier.core.estimator import Estimator
    from torchfrontier.results.results import Results

NOT_CONVERGED = 3
_FORMATS = (*TABLES, *DOCUMENTS, *FIGURES)


def _options(_context: click.Context, _parameter: click.Parameter, pairs: tuple[str, ...]) -> dict[str, Any]:
    options = {}
    for pair in pairs:
        name, equals, text = (part.strip() for part in pair.partition("="))
        if not equals:
            raise click.BadParameter(f"write {pair!r} as NAME=VALUE, such as degree=1.")
        try:
            options[name] = tomllib.loads(f"value = {text.lower() if text in ('True', 'False') else text}")["value"]
        except (ValueError, RecursionError):
            options[name] = text
    return options


@click.command()
@click.option(
    "--config",
    type=click.Path(exists=True, dir_okay=False, path_type=Path),
    help="A TOML file with any of these settings, DATA included. Flags take precedence.",
)
@table_flags(required=False)
@click.option("--formula", help="Such as 'log(output) ~ log(capital) + log(labour)'.")
@technology_flags
@click.option(
    "--model",
    multiple=True,
    default=["kalman"],
    show_default=True,
    metavar="NAME",
    help="One that 'torchfrontier models' lists; repeat it to compare models.",
)
@click.option(
    "--option",
    "options",
    multiple=True,
    metavar="[MODEL.]NAME=VALUE",
    callback=_options,
    help="An option of the models that have it, or of one; may be repeated.",
)
@click.option("--cost", is_flag=True, help="Fit a cost frontier, not a production frontier.")
@click.option("--cov-type", help="Standard errors: hessian (the default), opg, robust, cluster or newey_west.")
@click.option("--correlated", metavar="TERMS", help="Put firms' means of these in the frontier, such as 'log(output)'.")
@click.option("--weights", metavar="COLUMN", help="Survey weights, one for each firm.")
@click.option("--cluster", metavar="COLUMN", help="Cluster errors, and resample, by these groups of firms.")
@click.option("--device", help="cpu (the default), cuda or cuda:N.")
@click.option(
    "--test",
    "tests",
    multiple=True,
    metavar="EQUATIONS",
    help="Print a Wald test, such as of 'log(capital) + log(labour) = 1'; may be repeated.",
)
@decision_flags
@output_flags(_FORMATS)
@click.pass_context
def fit(context: click.Context, /, config: Path | None, **arguments: Any) -> None:
    """Fit a frontier to DATA, a text, Excel, Stata, SPSS, SAS or Parquet file, and print the summary.

    --out gets report.html, the saved result, and the coefficients, efficiency and ranking as CSV. The exit status is
    0 if every fit converged, 3 if some did not, and 1 or 2 after a mistake.
    """
    with plain_messages():
        _complete(context, arguments, config)
        formula, tests = arguments.pop("formula"), arguments.pop("tests")
        technology, output = take_technology(arguments, formula), Output.take(arguments, _FORMATS)
        decisions = Decisions.take(arguments)

        from torchfrontier.api.fit import fit
        from torchfrontier.cli.fit_files import FitFiles
        from torchfrontier.data.technology import Technology
        from torchfrontier.results.comparison import compare

        models = _estimators(arguments.pop("model"), arguments.pop("options"))
        files = output and FitFiles(
            output, models, decisions, technology=bool(technology), time=bool(arguments["time"])
        )
        specification, table, fits = Technology(**technology) if technology else formula, take_table(arguments), {}
        for label, model in models.items():
            with plain_messages(f"{label}: " if len(models) > 1 else ""):
                fits[label] = fit(specification, table, model=model, **arguments)
        whole = compare(fits) if len(fits) > 1 else fits[label]
        click.echo(whole.summary())
        more = decisions.run(fits)
        if files:
            files.write(fits, whole, more)

        parts = {
            (label * (len(fits) > 1), *group): part
            for label, result in fits.items()
            for *group, part in (result.items() if isinstance(result, Mapping) else [(result,)])
        }
        for test in tests:
            _print_test(test, {key: part for key, part in parts.items() if part.converged})
    if not all(part.converged for part in parts.values()):
        raise SystemExit(NOT_CONVERGED)


def _complete(context: click.Context, arguments: dict[str, Any], config: Path | None) -> None:
    """Fill in from the config what no flag has set."""
    if config is not None:
        from torchfrontier.cli.config import read_config

        for key, value in read_config(config).items():
            if key == "options":
                arguments[key] = value | arguments[key]
            elif context.get_parameter_source(key) is not ParameterSource.COMMANDLINE:
                arguments[key] = value
    for key, flag in (("data", "the file DATA"), ("entity", "--entity, the column that identifies firms")):
        if arguments[key] is None:
            raise click.UsageError(f"Give {flag}, or set {key} in a --config file.")


def _estimators(entries: list[str | dict[str, Any]], options: dict[str, Any]) -> dict[str, Estimator]:
    """Each model with the options that it has. One that no model has is a mistake."""
    from torchfrontier.core.options import option_types
    from torchfrontier.models.registry import MODELS
    from torchfrontier.simulation.config import labelled_estimators

    flat = {key: value for key, value in options.items() if not isinstance(value, dict)}
    flat |= {f"{name}.{key}": value for name, own in options.items() if name not in flat for key, value in own.items()}
    tables, known = [{"model": entry} if isinstance(entry, str) else dict(entry) for entry in entries], list[str]()
    for table in tables:
        if not isinstance(name := table.get("model"), str) or name not in MODELS:
            raise SpecificationError(unknown("model", name, MODELS))
        for option in option_types(MODELS[name]):
            known += [option, f"{name}.{option}"]
            for key in filter(flat.__contains__, (f"{name}.{option}", option)):
                table.setdefault(option, flat[key])
    for key in flat:
        if key not in known:
            owners = " or ".join(dict.fromkeys(table["model"] for table in tables))
            choices = dict.fromkeys(choice for choice in known if ("." in choice) == ("." in key))
            raise SpecificationError(unknown(f"{owners} option", key, choices))
    if not tables:
        raise SpecificationError("model is an empty list. Name at least one.")
    return labelled_estimators(list(tables), ("model" if len(tables) > 1 else ""))


def _print_test(restrictions: str, results: dict[tuple[Any, ...], Results]) -> None:
    from torchfrontier.results.output.summary import Block, Summary, number

    rows = []
    for key, result in results.items():
        test = result.wald_test(restrictions)
        rows.append([" ".join(map(str, key)).strip(), f"{test.statistic:.2f}", str(test.df), number(test.pvalue)])
    if rows:
        click.echo(f"\n{Summary('Wald test', [('Null', restrictions)], [Block(['', 'chi2', 'df', 'p'], rows)], [])}")
