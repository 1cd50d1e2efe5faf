"""The figures that results have, as files."""

import io
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from torchfrontier.core.errors import FrontierError, FrontierWarning

TITLES = {
    "ranking": "Ranking",
    "efficiency": "Efficiency of firms over time",
    "mean_efficiency": "Mean efficiency over time",
    "distribution": "Distribution of efficiency",
    "slope_paths": "Slopes over time",
    "growth_accounting": "Growth accounting",
    "dynamic_inefficiency": "Dynamic inefficiency over time",
    "factors": "Factors",
}


class Figures:
    """Each is drawn and laid out once, which takes most of the time, however many formats it is saved in."""

    def __init__(self) -> None:
        self._drawn: dict[tuple[int, str], tuple[Any, Any]] = {}

    def files(self, results: Any, ending: str, names: Iterable[str] = TITLES) -> Iterator[tuple[str, bytes]]:
        """The name and the file of each figure that these results have. A cross-section has none over time, say."""
        undated = {"svg": {"Date": None}, "pdf": {"CreationDate": None}}.get(ending)
        for name in names if isinstance(results, Mapping) or getattr(results, "converged", True) else ():
            if (key := (id(results), name)) not in self._drawn:
                with _settings(name, own_fonts=False):
                    self._drawn[key] = results, _laid_out(results, name)
            if (figure := self._drawn[key][1]) is not None:
                with _settings(name, own_fonts=ending != "svg"):
                    figure.savefig(content := io.BytesIO(), format=ending, dpi=200, metadata=undated)
                yield name, content.getvalue()


def _laid_out(results: Any, name: str) -> Any:
    if (plot := getattr(results, f"plot_{name}", None)) is None:
        return None
    try:
        figure = plot()
    except FrontierError:
        return None
    figure.get_layout_engine().execute(figure)
    figure.set_layout_engine(None)
    return figure


@contextmanager
def _settings(name: str, *, own_fonts: bool) -> Iterator[None]:
    """Text is left to the viewer of an SVG, which has fonts for all scripts. The rest makes files repeatable."""
    import matplotlib

    settings: Any = {"svg.fonttype": "none", "svg.hashsalt": name, "pdf.fonttype": 42, "text.usetex": False}
    settings |= {"figure.autolayout": False, "figure.constrained_layout.use": False}
    with warnings.catch_warnings(), matplotlib.rc_context(settings):
        warnings.simplefilter("ignore", FrontierWarning)  # the summary has said it
        if not own_fonts:
            warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
        yield
