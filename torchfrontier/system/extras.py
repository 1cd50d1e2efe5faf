"""Libraries that only some users install."""

from importlib import import_module
from typing import Any

from torchfrontier.core.errors import FrontierError


class MissingExtraError(FrontierError, ImportError):
    """An optional dependency is not installed."""


def from_extra(module: str, extra: str, purpose: str) -> Any:
    try:
        return import_module(module)
    except ImportError:
        raise MissingExtraError(
            f'{purpose} needs an optional library. Install it with: pip install "torchfrontier[{extra}]"'
        ) from None
