"""Where a study's finished blocks are kept: in memory, or in a folder. docs/simulation.md gives the folder's format."""

import hashlib
import json
import math
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import safetensors
import safetensors.numpy
from pydantic import PositiveInt, TypeAdapter
from typing_extensions import TypedDict

from torchfrontier.core.errors import DataError, warn
from torchfrontier.simulation.plan import Scenario
from torchfrontier.system.files import DRAFT_SUFFIX, write_atomically

FORMAT = 2
"""Format 1 is the same without settings and metrics."""
MANIFEST = "study.json"

Arrays = dict[str, np.ndarray]
"""A block's metrics, under '<number of the estimator>/<metric>'."""


class ReplicationBlock(NamedTuple):
    scenario: int
    start: int
    stop: int


class Store:
    """A study's description, and its blocks in memory."""

    def __init__(self, manifest: dict[str, Any]) -> None:
        self.manifest = manifest
        self._blocks: dict[ReplicationBlock, Arrays] = {}

    def blocks(self, scenario: int | None = None) -> Iterator[ReplicationBlock]:
        """Those of one scenario or of all, finished or not."""
        total, sizes = self.manifest["study"]["replications"], self.manifest["block_sizes"]
        for index in range(len(sizes)) if scenario is None else [scenario]:
            yield from (
                ReplicationBlock(index, start, min(total, start + sizes[index]))
                for start in range(0, total, sizes[index])
            )

    def missing(self) -> list[ReplicationBlock]:
        return [block for block in self.blocks() if self.read(block) is None]

    def read(self, block: ReplicationBlock) -> Arrays | None:
        """None if the block is missing or damaged."""
        return self._blocks.get(block)

    def write(self, block: ReplicationBlock, arrays: Arrays) -> None:
        self._blocks[block] = arrays


class Folder(Store):
    """Blocks as files. Several processes may share a folder, since each file appears whole."""

    def __init__(self, path: Path) -> None:
        super().__init__(_read_manifest(path))
        self.path = path
        self._identity = hashlib.sha256(json.dumps(self.manifest["study"], sort_keys=True).encode()).digest()

    @staticmethod
    def claim(path: Path, manifest: dict[str, Any]) -> "Folder":
        """The folder of this study: a new or empty one, or one that an earlier run of the same study left."""
        if path.exists() and not path.is_dir():
            raise DataError(f"{path} is a file. Give a folder for the study's output.")
        # The listing comes first: a process that has written anything else has already written the manifest.
        occupied = path.is_dir() and any(entry.suffix != DRAFT_SUFFIX for entry in path.iterdir())
        if not (path / MANIFEST).exists():
            if occupied:
                raise DataError(f"{path} holds other files and no {MANIFEST}. Give a new or empty folder.")
            write_atomically(path / MANIFEST, json.dumps(manifest, indent=2).encode())
        folder = Folder(path)
        if elsewhere := _drawn_elsewhere(folder.manifest, json.loads(json.dumps(manifest))):
            raise DataError(f"{path} {elsewhere} Study.load opens a finished folder anywhere. This one is unchanged.")
        if difference := _difference(folder.manifest, json.loads(json.dumps(manifest))):
            raise DataError(f"{path} belongs to another study: {difference}. Give a new folder; this one is unchanged.")
        if revised := _revised(folder.manifest, manifest):
            if folder.missing():
                raise DataError(
                    f"{path} was begun with an earlier version of {revised}, whose estimates have since been "
                    "corrected, and the two must not mix. Give a new folder; this one is unchanged."
                )
            warn(
                f"{path} holds results of an earlier version of {revised}, whose estimates have since been corrected. "
                "Give a new folder to run the study again."
            )
        return folder

    def read(self, block: ReplicationBlock) -> Arrays | None:
        try:
            arrays = safetensors.numpy.load(self._file(block).read_bytes())
        except (FileNotFoundError, safetensors.SafetensorError):
            return None
        checksum = arrays.pop("checksum", None)
        return arrays if checksum is not None and checksum.tolist() == [self._checksum(block, arrays)] else None

    def write(self, block: ReplicationBlock, arrays: Arrays) -> None:
        checksum = np.array([self._checksum(block, arrays)], dtype=np.int64)
        write_atomically(self._file(block), safetensors.numpy.save({**arrays, "checksum": checksum}))

    def _file(self, block: ReplicationBlock) -> Path:
        return self.path / "blocks" / f"{block.scenario:04d}-{block.start:09d}.safetensors"

    def _checksum(self, block: ReplicationBlock, arrays: Arrays) -> int:
        """Of the contents, and of the study and the place that they belong to."""
        checksum = zlib.crc32(self._identity + json.dumps(block).encode())
        for name in sorted(arrays):
            checksum = zlib.crc32(name.encode() + arrays[name].tobytes(), checksum)
        return checksum


class _Estimator(TypedDict):
    label: str


class _Study(TypedDict):
    scenarios: list[tuple[str, int, int]]
    estimators: list[_Estimator]
    replications: PositiveInt
    seed: int
    level: float | None
    protocol: str
    efficiency: str


class _Manifest(TypedDict):
    """What reading a folder relies on."""

    study: _Study
    grid: list[str]
    block_sizes: list[PositiveInt]
    probes: list[tuple[float, float, float, float, bool, int]]


def _read_manifest(folder: Path) -> dict[str, Any]:
    path = folder / MANIFEST
    if not path.is_file():
        raise DataError(f"{folder} has no {MANIFEST}. Give the folder that a study was written to.")
    try:
        manifest: dict[str, Any] = json.loads(path.read_text(encoding="utf-8"))
        if manifest["format"] <= FORMAT:
            known = TypeAdapter(_Manifest).validate_python(manifest)
            list(zip(known["study"]["scenarios"], known["block_sizes"], known["probes"], strict=True))
            settings = manifest["study"].get("settings", [{}] * len(known["probes"]))
            if all(
                set(known["grid"]) <= {*Scenario._fields, *one}
                for one, _ in zip(settings, known["probes"], strict=True)
            ):
                return manifest
            raise ValueError
    except (ValueError, KeyError, TypeError):
        raise DataError(f"{path} is damaged, or is not a study's. Restore it, or use a new folder.") from None
    raise DataError(f"{folder} has format {manifest['format']}, and this release reads up to {FORMAT}. Upgrade it.")


def _difference(stored: dict[str, Any], wanted: dict[str, Any]) -> str:
    old_study, new_study = (_without_revisions(manifest["study"]) for manifest in (stored, wanted))
    for key in new_study | old_study:
        if old_study.get(key) != (value := new_study.get(key)):
            return f"it has {key} = {json.dumps(old_study.get(key))}, not {json.dumps(value)}"
    if design := _redrawn(stored, wanted):
        return f"the design {design} drew other numbers then than it does now"
    return ""


def _redrawn(stored: dict[str, Any], wanted: dict[str, Any]) -> str | None:
    """The first design whose probes differ."""
    for (design, *_), old, new in zip(wanted["study"]["scenarios"], stored["probes"], wanted["probes"], strict=True):
        if not all(math.isclose(a, b, rel_tol=1e-9, abs_tol=1e-12) for a, b in zip(old, new, strict=True)):
            return str(design)
    return None


def _drawn_elsewhere(stored: dict[str, Any], wanted: dict[str, Any]) -> str:
    """If it is the same study, but this device cannot repeat its draws: the cause and the remedy."""
    old, new = (_without_revisions(manifest["study"]) for manifest in (stored, wanted))
    then, now = old.pop("draws", None), new.pop("draws")
    if old != new or "cuda" not in (then, now):
        return ""
    if then == "cpu":
        return "was drawn on the CPU, and a GPU draws other numbers. Pass draws='cpu' to resume it on a GPU."
    if now == "cuda" and (stored.get("card") == wanted["card"] or not _redrawn(stored, wanted)):
        return ""
    return (
        f"was drawn on {stored.get('card', 'a GPU')}, and {wanted.get('card', 'the CPU')} draws other numbers. A GPU's "
        "draws depend on the model of card and on the build of PyTorch. Resume with those, or give a new folder and "
        "draws='cpu', which resumes on any device."
    )


def _without_revisions(study: dict[str, Any]) -> dict[str, Any]:
    estimators = [{key: value for key, value in one.items() if key != "revision"} for one in study["estimators"]]
    return study | {"estimators": estimators}


def _revised(stored: dict[str, Any], wanted: dict[str, Any]) -> str:
    """The labels of the estimators that now give other estimates than when the folder was begun."""
    pairs = zip(stored["study"]["estimators"], wanted["study"]["estimators"], strict=True)
    return ", ".join(new["label"] for old, new in pairs if old.get("revision") != new.get("revision"))
