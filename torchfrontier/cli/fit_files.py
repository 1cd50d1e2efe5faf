"""What `torchfrontier fit` writes."""

import re
from collections.abc import Callable, Iterable
from typing import Any

import pandas as pd

from torchfrontier.cli.contents import REPORT
from torchfrontier.cli.decisions import Decisions
from torchfrontier.cli.output import DOCUMENTS, FIGURES, Output
from torchfrontier.results.output.figures import Figures
from torchfrontier.results.output.report import report
from torchfrontier.results.output.writing import rendered
from torchfrontier.results.saving.method import archived

_Tables = dict[str, Callable[[Any], pd.DataFrame]]
_ALWAYS: _Tables = {
    "coefficients": lambda result: result.tidy().reset_index(allow_duplicates=True),
    "efficiency": lambda result: result.efficiency(),
    "ranking": lambda result: result.ranking(),
}
_OF_TECHNOLOGY: _Tables = {
    "elasticities": lambda result: result.elasticities(at="rows"),
    "regularity": lambda result: result.regularity(),
}
_OVER_TIME: _Tables = {"tfp_growth": lambda result: result.tfp_growth()}


class FitFiles:
    def __init__(
        self, output: Output, labels: Iterable[str], decisions: Decisions, *, technology: bool, time: bool
    ) -> None:
        """Files that are in the way are found now, so that no fit is wasted."""
        self._output, self._decisions, self._suffixes = output, decisions, _suffixes(list(labels))
        self._tables = _ALWAYS | (_OF_TECHNOLOGY if technology else {}) | (_OVER_TIME if technology and time else {})
        names = [
            REPORT,
            *(f"{name}.csv" for name in (*self._tables, *decisions.names)),
            *["tables.xlsx"] * ("xlsx" in output.formats),
        ]
        names += [f"result{suffix}.safetensors" for suffix in self._suffixes.values()]
        names += [f"{name}.{ending}" for name in ("summary", "ranking") for ending in output.among(DOCUMENTS)]
        output.check(names)

    def write(self, fits: dict[str, Any], whole: Any, more: dict[str, dict[str, pd.DataFrame]]) -> None:
        """whole: the only fit, or the comparison of several. more: further tables, by name and model."""
        drawn, tables = self._decisions.bootstraps, {}
        for name, of in self._tables.items():
            sources = fits | drawn if name in ("efficiency", "ranking") else fits
            tables[name] = _stacked({label: of(source) for label, source in sources.items()})
        tables |= {name: _stacked(parts) for name, parts in more.items()}
        benchmark: Any = "frontier" if self._decisions.benchmark is None else self._decisions.benchmark
        figures = Figures()
        files = {
            REPORT: report(whole, figures, next(iter(drawn.values()), None), benchmark, self._decisions.validation)
        } | {f"{name}.csv": rendered(t, "csv") for name, t in tables.items()}
        files |= {f"result{self._suffixes[label]}.safetensors": archived(fit).to_bytes() for label, fit in fits.items()}
        summary = whole.summary()
        if "xlsx" in self._output.formats:
            files["tables.xlsx"] = rendered({"summary": summary, **tables}, "xlsx")
        for ending in self._output.among(DOCUMENTS):
            files[f"summary.{ending}"], files[f"ranking.{ending}"] = (
                rendered(summary, ending),
                rendered(tables["ranking"], ending),
            )
        shown = {"": whole} | {self._suffixes[label]: fit for label, fit in fits.items()}
        for ending in self._output.among(FIGURES):
            for suffix, results in shown.items():
                files |= {
                    f"figures/{name}{suffix}.{ending}": content for name, content in figures.files(results, ending)
                }
        self._output.write(files)


def _suffixes(labels: list[str]) -> dict[str, str]:
    """What tells the models' files apart. A label may be anything, and a file's name may not."""
    words = ["-".join(re.findall(r"[a-z0-9_]+", label.lower()))[:60] for label in labels]
    numbered = len(set(words)) < len(words) or not all(words)
    suffixes = (
        (f"-{number}" if numbered else "") + (f"-{word}" if word else "") for number, word in enumerate(words, 1)
    )
    return dict(zip(labels, suffixes if len(labels) > 1 else [""], strict=True))


def _stacked(tables: dict[str, pd.DataFrame]) -> pd.DataFrame:
    """Several models' tables as one, whose first column names the model."""
    joined = pd.concat(tables.values(), ignore_index=True)
    if len(tables) > 1:
        models = pd.Index(list(tables)).repeat(list(map(len, tables.values())))
        joined.insert(0, "fitted_model" if "model" in joined else "model", models, allow_duplicates=True)
    return joined
