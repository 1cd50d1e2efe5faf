"""The container: a safetensors file whose metadata hold a format's number, a JSON description and a checksum."""

import hashlib
import json
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import safetensors
import safetensors.numpy
import torch
from torch import Tensor

from torchfrontier.core.errors import DataError
from torchfrontier.results.saving.format1 import STORED_NAMES
from torchfrontier.system.files import opened
from torchfrontier.version import __version__

FORMAT = 1
REVISION = 2
"""Of the methods by which intervals and tests are computed from a file. One of release 0.1.0 has no such entry."""
_KEY = "torchfrontier"
_LONGEST_HEADER = 90_000_000
"""In bytes. safetensors refuses more than 100 MB, which the description and the names of very many groups reach."""
_PACKED = {"packed": True}
_CPU = torch.device("cpu")

Record = TypeVar("Record", bound=tuple[Any, ...])


@dataclass
class Archive:
    """Arrays by name, and a description that JSON can hold."""

    description: dict[str, Any] = field(default_factory=dict)
    arrays: dict[str, np.ndarray] = field(default_factory=dict)
    device: torch.device = _CPU
    written_by: str = __version__

    def put(self, name: str, value: Any) -> None:
        """An array, or a record, list or mapping of them, whose parts are named name/part. None is left out."""
        if isinstance(value, tuple | dict):
            parts = value if isinstance(value, dict) else dict(enumerate(value))
            if hasattr(value, "_fields"):
                parts = {stored: getattr(value, part) for part, stored in STORED_NAMES[type(value)].items()}
            for part, inner in parts.items():
                self.put(f"{name}/{part}", inner)
        elif value is not None:
            array = value.detach().cpu().numpy() if isinstance(value, Tensor) else value
            self.arrays[name] = np.array(array, order="C")

    def tensor(self, name: str) -> Tensor:
        return torch.tensor(self.arrays[name], device=self.device)

    def parts(self, name: str) -> list[str]:
        start = f"{name}/"
        return sorted({key.removeprefix(start).partition("/")[0] for key in self.arrays if key.startswith(start)})

    def tensors(self, name: str) -> dict[str, Tensor]:
        return {part: self.tensor(f"{name}/{part}") for part in self.parts(name)}

    def record(self, kind: type[Record], name: str, **given: Any) -> Record:
        """With the fields that are not given read as tensors. One that was None takes its default."""
        fields = {stored: part for part, stored in STORED_NAMES[kind].items()}
        read = {fields[part]: self.tensor(f"{name}/{part}") for part in self.parts(name) if fields[part] not in given}
        return kind(**read, **given)

    def to_bytes(self) -> bytes:
        description = json.dumps(self.description, allow_nan=False)
        if len(json.dumps(description)) + sum(len(name) + 100 for name in self.arrays) > _LONGEST_HEADER:
            return self._packed().to_bytes()
        header = {"format": FORMAT, "written_by": self.written_by, "sha256": _checksum(description, self.arrays)}
        return safetensors.numpy.save(self.arrays, {_KEY: json.dumps(header), "description": description})

    def _packed(self) -> "Archive":
        """The same with a short header: the description and the arrays' names are an array, and all their bytes one."""
        entries = [[name, array.dtype.str, array.shape] for name, array in self.arrays.items()]
        parts = (
            json.dumps([self.description, entries]).encode(),
            b"".join(map(np.ndarray.tobytes, self.arrays.values())),
        )
        contents, values = (np.frombuffer(part, np.uint8) for part in parts)
        return replace(self, description=_PACKED, arrays={"contents": contents, "values": values})

    def _unpacked(self) -> "Archive":
        (description, entries), arrays, start = json.loads(self.arrays["contents"].tobytes()), {}, 0
        for name, dtype, shape in entries:
            arrays[name] = np.ndarray(shape, _number(dtype), self.arrays["values"], start).copy()
            start += arrays[name].nbytes
        return replace(self, description=description, arrays=arrays)

    @staticmethod
    def read(path: Path, device: torch.device) -> "Archive":
        with opened(path) as file:
            content = file.read()
        if content[8:9] != b"{":
            raise DataError(f"{path} is not a saved result. Use torchfrontier.read for a file of data.")
        try:
            metadata = json.loads(content[8 : 8 + int.from_bytes(content[:8], "little")]).get("__metadata__") or {}
            header = json.loads(metadata[_KEY]) if _KEY in metadata else None
            if header is not None and 1 <= header["format"] <= FORMAT:
                arrays = safetensors.numpy.load(content)
                if header["sha256"] != _checksum(metadata["description"], arrays):
                    raise ValueError("its checksum does not match")
                archive = Archive(json.loads(metadata["description"]), arrays, device, str(header.get("written_by")))
                return archive._unpacked() if archive.description == _PACKED else archive
            if header is not None and not header["format"] > FORMAT:
                raise ValueError("it names no format")
        except (ValueError, KeyError, TypeError, RecursionError, safetensors.SafetensorError) as error:
            raise DataError(
                f"{path} is damaged or cut short ({reason(error)}). Restore it from a copy, or fit and save again."
            ) from None
        if header is None:
            raise DataError(f"{path} is a safetensors file, but not a saved result. Choose one that `save` wrote.")
        raise DataError(
            f"{path} has format {header['format']}, from the newer torchfrontier {header.get('written_by', '')}, and "
            f"this release reads up to format {FORMAT}. Upgrade torchfrontier."
        )


def reason(error: Exception) -> str:
    return f"it lacks {error}" if isinstance(error, KeyError) else str(error)[:200].rstrip(".")


def _number(name: str) -> np.dtype:
    if np.dtype(name).kind not in "biuf":
        raise ValueError(f"it has an array of {name}")
    return np.dtype(name)


def _checksum(description: str, arrays: dict[str, np.ndarray]) -> str:
    digest = hashlib.sha256(description.encode())
    for name, array in sorted(arrays.items()):
        digest.update(json.dumps([name, array.dtype.name, array.shape]).encode())
        digest.update(array.tobytes())
    return digest.hexdigest()
