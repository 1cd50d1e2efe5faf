"""What `torchfrontier fit` adds on request: diagnostics, validation, the bootstrap and targets."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import click

from torchfrontier.cli.arguments import together
from torchfrontier.cli.reporting import plain_messages
from torchfrontier.results.output.markup import printable

if TYPE_CHECKING:
    import pandas as pd

_MOST_PRINTED = 20

targets_flag = click.option(
    "--targets", metavar="BENCHMARK", help="Set targets against the frontier, or a quantile of the scores such as 0.75."
)
decision_flags = together(
    click.option("--diagnose", is_flag=True, help="List every check, and the outliers with refits."),
    click.option(
        "--validate", "holdout", type=click.Choice(["periods", "firms"]), help="Predict those when they are held out."
    ),
    click.option(
        "--bootstrap", type=click.IntRange(2), metavar="DRAWS", help="Take intervals, also of ranks, from so many."
    ),
    click.option("--seed", type=click.IntRange(0), default=0, help="Fixes the draws and the folds."),
    targets_flag,
)


def benchmark_of(text: str | float | None) -> Any:
    if text is None or text == "frontier":
        return text
    try:
        if 0 <= float(text) <= 1:
            return float(text)
    except ValueError:
        pass
    raise click.UsageError(f"--targets takes frontier, or a number from 0 to 1 such as 0.75, not {text!r}.")


@dataclass
class Decisions:
    diagnose: bool
    validate: str | None
    draws: int | None
    seed: int
    benchmark: Any
    bootstraps: dict[str, Any] = field(default_factory=dict)
    """By the model's label, like the fits."""
    validation: pd.DataFrame | None = None

    @staticmethod
    def take(arguments: dict[str, Any]) -> Decisions:
        """Remove these flags from a command's arguments."""
        diagnose, validate, draws, seed, targets = map(
            arguments.pop, ("diagnose", "holdout", "bootstrap", "seed", "targets")
        )
        return Decisions(diagnose, validate, draws, seed, benchmark_of(targets))

    @property
    def names(self) -> list[str]:
        """Of the tables that will be written."""
        return [*self._tables, *["validation"] * bool(self.validate)]

    @property
    def _tables(self) -> dict[str, Callable[[Any, Any], pd.DataFrame]]:
        """Each from a fit, and from its bootstrap if it has one and else itself."""
        tables: dict[str, Callable[[Any, Any], pd.DataFrame]] = {}
        if self.diagnose:
            tables["diagnostics"] = lambda fit, _: fit.diagnostics().reset_index(allow_duplicates=True)
            tables["outliers"] = lambda fit, _: fit.outliers()
        if self.draws:
            tables["bootstrap"] = lambda _, drawn: drawn.tidy().reset_index(allow_duplicates=True)
        if self.benchmark is not None:
            tables["targets"] = lambda _, source: source.targets(self.benchmark)
        return tables

    def run(self, fits: dict[str, Any]) -> dict[str, dict[str, pd.DataFrame]]:
        """Print what was asked for, and give its tables by name and model. A fit that did not converge has none."""
        import numpy as np

        from torchfrontier.results.output.writing import readable
        from torchfrontier.results.validation import cross_validate

        made: dict[str, dict[str, pd.DataFrame]] = {}
        for label, fit in fits.items():
            with plain_messages(f"{label}: " if len(fits) > 1 else ""):
                if self.draws and np.any(fit.converged):
                    self.bootstraps[label] = fit.bootstrap(self.draws, seed=self.seed)
                for name, table in self._tables.items() if np.any(fit.converged) else ():
                    made.setdefault(name, {})[label] = found = table(fit, self.bootstraps.get(label, fit))
                    if name == "diagnostics":
                        lines = (f"{row.level:8}{row.check}: {row.message}" for row in found.itertuples())
                        click.echo("\n".join([f"\nChecks of {printable(label)}", *map(printable, lines)]))
                    else:
                        more = f"\n… and {len(found) - _MOST_PRINTED:,} more rows" if len(found) > _MOST_PRINTED else ""
                        click.echo(
                            f"\n{name.capitalize()} of {printable(label)}\n{readable(found[:_MOST_PRINTED])}{more}"
                        )
        if self.validate:
            self.validation = cross_validate(fits, self.validate, seed=self.seed)  # type: ignore[arg-type]
            made["validation"] = {"": self.validation.reset_index()}
            click.echo(f"\nPredicting held-out {self.validate}\n{readable(self.validation.reset_index())}")
        return made
