"""`torchfrontier.load`."""

from os import PathLike
from typing import Any

import torch

from torchfrontier.core.errors import DataError
from torchfrontier.core.panel import usable_device
from torchfrontier.results.families.cost_system.results import CostSystemBatch, CostSystemResults
from torchfrontier.results.families.registry import results_of
from torchfrontier.results.families.structural.results import StructuralBatch, StructuralResults
from torchfrontier.results.grouped import GroupedResults
from torchfrontier.results.saving.archive import Archive, reason
from torchfrontier.results.saving.cost_system import get_cost_system
from torchfrontier.results.saving.frontiers import get_members
from torchfrontier.results.saving.labels import from_json
from torchfrontier.results.saving.structural import get_structural
from torchfrontier.system.files import as_path
from torchfrontier.version import __version__

_SYSTEMS: dict[str, tuple[Any, Any, Any]] = {  # how the members are read, and the classes of one result and of many
    "structural": (get_structural, StructuralResults, StructuralBatch),
    "cost_system": (get_cost_system, CostSystemResults, CostSystemBatch),
}


def load(path: str | PathLike[str], *, device: torch.device | str | None = None) -> Any:
    """The results that `save` wrote, of the class that they had and with all their methods.

    The file is only data, so one from someone else cannot run code. A damaged or newer one raises a DataError.

    Parameters
    ----------
    path : str or path
        The file.
    device : torch.device or str, optional
        Where intervals, tests and bootstraps are then computed; the CPU by default.

    Returns
    -------
    Results, GroupedResults, or those of a structural model or a cost system
        Whichever was saved.

    Examples
    --------
    >>> import torchfrontier as tfr
    >>> farms = tfr.datasets.load("rice_farms")
    >>> formula = "log(goutput) ~ log(size) + log(totlabor)"
    >>> result = tfr.fit(formula, farms, entity="id", time="season", model="fe")
    >>> import pathlib, tempfile
    >>> folder = pathlib.Path(tempfile.mkdtemp())
    >>> result.save(folder / "fit.safetensors")
    >>> tfr.load(folder / "fit.safetensors").params.equals(result.params)
    True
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


def _results(archive: Archive) -> Any:
    description = archive.description
    read, labelled, batch = _SYSTEMS.get(description["model"], (get_members, results_of, None))
    results: list[Any] = list(map(labelled, read(archive)))
    if "mapping" not in description:
        (only,) = results
        return only
    name, labels = from_json(description["mapping"]["name"]), map(from_json, description["mapping"]["labels"])
    mapping = dict(zip(labels, results, strict=True))
    return batch(name, mapping) if batch else GroupedResults(name, mapping, description["ungrouped_rows"])
