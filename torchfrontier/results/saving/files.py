"""`torchfrontier.load`, and what the `save` methods write."""

from os import PathLike
from typing import Any

import torch

from torchfrontier import __version__
from torchfrontier.core.errors import DataError
from torchfrontier.core.files import as_path
from torchfrontier.core.panel import usable_device
from torchfrontier.results.grouped import GroupedResults
from torchfrontier.results.results import Results
from torchfrontier.results.saving.archive import Archive, reason
from torchfrontier.results.saving.frontiers import get_results, put_results
from torchfrontier.results.saving.labels import from_json, to_json
from torchfrontier.results.saving.structural import get_structural, put_structural
from torchfrontier.results.structural import StructuralResults
from torchfrontier.results.structural_batch import StructuralBatch

REVISION = 2
"""Of the methods by which intervals and tests are computed from a file. One of release 0.1.0 has no such entry."""


def load(path: str | PathLike[str], *, device: torch.device | str | None = None) -> Any:
    """The results that `save` wrote, of the class that they had and with all their methods.

    The file is only data, so one from someone else cannot run code. A damaged or newer one raises a DataError.

    device: where intervals, tests and bootstraps are then computed; the CPU by default.
    """
    path = as_path(path)
    archive = Archive.read(path, usable_device("cpu" if device is None else device))
    try:
        with torch.inference_mode(False):
            return _results(archive)
    except (ValueError, LookupError, TypeError, AttributeError, ArithmeticError, RuntimeError) as error:
        # The checksum held, so this is no damage. A later release may add a model or an option within a format.
        raise DataError(
            f"{path} was written by torchfrontier {archive.written_by}, and holds something that this release, "
            f"{__version__}, cannot read ({reason(error)}). Upgrade torchfrontier, or fit and save again."
        ) from error


def saved(results: object) -> bytes:
    archive = Archive()
    archive.description["revision"] = REVISION
    if isinstance(results, GroupedResults):
        put_results(archive, list(results.values()), grouped=True)
        archive.description["ungrouped_rows"] = results._ungrouped_rows
    elif isinstance(results, Results):
        put_results(archive, [results], grouped=False)
    elif isinstance(results, StructuralBatch):
        put_structural(archive, list(results.values()))
    else:
        assert isinstance(results, StructuralResults)
        put_structural(archive, [results])
    if isinstance(results, GroupedResults | StructuralBatch):
        archive.description["mapping"] = {"name": to_json(results._by), "labels": list(map(to_json, results))}
    return archive.to_bytes()


def _results(archive: Archive) -> Any:
    description, structural = archive.description, archive.description["model"] == "structural"
    results: list[Any] = get_structural(archive) if structural else get_results(archive)
    if "mapping" not in description:
        (only,) = results
        return only
    name, labels = from_json(description["mapping"]["name"]), map(from_json, description["mapping"]["labels"])
    mapping = dict(zip(labels, results, strict=True))
    return (
        StructuralBatch(name, mapping) if structural else GroupedResults(name, mapping, description["ungrouped_rows"])
    )
