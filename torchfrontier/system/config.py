"""Settings from a TOML file, checked against a schema."""

import tomllib
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ConfigDict, ValidationError

from torchfrontier.core.errors import SpecificationError, shorten, unknown
from torchfrontier.system.files import marked_encoding, opened

_MOST_BYTES = 2**20


class Config(BaseModel):
    """Types only. Whatever takes the settings supplies the defaults and checks the values."""

    model_config = ConfigDict(extra="forbid", strict=True)

    @classmethod
    def read(cls, path: Path) -> dict[str, Any]:
        """The keys that the file sets."""
        with opened(path) as file:
            content = file.read(_MOST_BYTES + 1)
        if len(content) > _MOST_BYTES:
            raise SpecificationError(f"{path} is over 1 MB, so it is not a config. Check the path.")
        try:
            settings = tomllib.loads(content.decode(marked_encoding(content) or "utf-8"))
            return cls.model_validate(settings).model_dump(exclude_unset=True)
        except ValidationError as error:
            raise SpecificationError(f"{path}: {cls._describe(error)}") from None
        except (ValueError, RecursionError) as error:
            backslashes = " Put a Windows path in 'single quotes'." if b"\\" in content else ""
            raise SpecificationError(f"{path} is not valid TOML in UTF-8: {error}.{backslashes}") from None

    @classmethod
    def _describe(cls, error: ValidationError) -> str:
        faults: dict[str, str] = {}
        for fault in sorted(error.errors(), key=lambda fault: (fault["type"] != "extra_forbidden", -len(fault["loc"]))):
            key = str(fault["loc"][0])
            messages = {
                "extra_forbidden": unknown("key", key, cls.model_fields),
                "missing": f"The key {key!r} is missing.",
            }
            wrong_type = f"{key} has {shorten(repr(fault['input']))}, which {fault['msg'].removeprefix('Input ')}."
            faults.setdefault(key, messages.get(fault["type"], wrong_type))
        return " ".join(faults.values())
