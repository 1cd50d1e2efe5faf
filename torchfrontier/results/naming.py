"""Several fits as people pass them: one after another, in a list, or in a dict that names them."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

from torchfrontier.core.errors import SpecificationError
from torchfrontier.results.grouped import GroupedResults
from torchfrontier.results.results import Results

Fitted = Results | GroupedResults


def named_fits(arguments: Sequence[Any]) -> dict[str, Any]:
    """Without names they get their models', numbered where those repeat. A table of scores is taken to be DEA's."""
    given: Any = arguments[0] if len(arguments) == 1 and not isinstance(arguments[0], Fitted) else arguments
    if isinstance(given, Mapping):
        return {str(name): item for name, item in given.items()}
    items = list(given) if isinstance(given, Sequence) else [given]
    firsts = [next(iter(item.values())) if isinstance(item, GroupedResults) else item for item in items]
    names = [item.estimator.name if isinstance(item, Results) else "dea" for item in firsts]
    numbered = (
        f"{name} ({names[: place + 1].count(name)})" if names.count(name) > 1 else name
        for place, name in enumerate(names)
    )
    return dict(zip(numbered, items, strict=True))


def by_group(fits: Mapping[str, Fitted]) -> tuple[Hashable | None, dict[Hashable, dict[str, Results]]]:
    """The column that groups them, if any, and each group's results by name."""
    groupings = {item.by if isinstance(item, GroupedResults) else None for item in fits.values()}
    if len(groupings) > 1:
        raise SpecificationError(
            "The fits are grouped differently. Fit them all with the same by=, or pass one group of each."
        )
    grouped: dict[str, Mapping[Any, Results]] = {
        name: item if isinstance(item, GroupedResults) else {None: item} for name, item in fits.items()
    }
    labels = dict.fromkeys(label for item in grouped.values() for label in item)
    return groupings.pop(), {
        label: {name: item[label] for name, item in grouped.items() if label in item} for label in labels
    }
