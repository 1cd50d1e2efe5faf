"""The method that all results share."""

from collections.abc import Hashable, Iterable
from functools import singledispatch
from os import PathLike
from typing import Any

from torchfrontier.results.saving.archive import Archive
from torchfrontier.results.saving.labels import to_json
from torchfrontier.system.files import write_file


@singledispatch
def archived(results: object) -> Archive:
    """Each kind of results registers its own."""
    raise NotImplementedError


def describe_mapping(by: Hashable, labels: Iterable[Hashable]) -> dict[str, Any]:
    return {"name": to_json(by), "labels": list(map(to_json, labels))}


class Savable:
    def save(self, path: str | PathLike[str]) -> None:
        """Write a file, such as "fit.safetensors", that `torchfrontier.load` reads. It replaces one that is there.

        The file holds the variables of the fit and the names of its rows, so it is as confidential as they are.

        Parameters
        ----------
        path : str or path
            The file.
        """
        write_file(path, archived(self).to_bytes())
