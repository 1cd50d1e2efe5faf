"""Telling whether two functions compute the same, though each was made afresh."""

import dataclasses
import hashlib
import inspect
from collections.abc import Hashable
from enum import Enum
from functools import partial
from types import BuiltinFunctionType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor

_PLAIN = (type(None), int, float, str, Enum, BuiltinFunctionType, torch.dtype, torch.device)
_LIBRARIES = ("torch", "torchfrontier", "math", "numpy")
"""Whose modules and classes do not change while a program runs."""
_DEEPEST = 24


class _OpaqueError(Exception):
    """The value may change in a way that cannot be seen."""


def signature(value: Any) -> Hashable | None:
    """Equal for the same code with the same constants, including those that it closes over. None if that is unknown."""
    try:
        found: Hashable = _signature(value, _DEEPEST)
        return found
    except (_OpaqueError, ValueError):  # the second for a variable that is closed over before it is set
        return None


def _signature(value: Any, depth: int) -> Any:
    if isinstance(value, _PLAIN) or (isinstance(value, ModuleType) and _is_fixed(value.__name__)):
        return type(value), value
    if isinstance(value, Tensor | np.ndarray):
        array = value.numpy(force=True) if isinstance(value, Tensor) else value
        return array.shape, array.dtype, hashlib.sha256(array.tobytes()).digest()
    if depth == 0:
        raise _OpaqueError
    kind = value.__code__ if isinstance(value, FunctionType) else type(value)
    return kind, *(_signature(part, depth - 1) for part in _parts(value))


def _parts(value: Any) -> list[Any]:
    if isinstance(value, FunctionType):
        closed = [cell.cell_contents for cell in value.__closure__ or ()]
        named = {} if _is_fixed(value.__module__) else inspect.getclosurevars(value).globals
        return [closed, value.__defaults__, value.__kwdefaults__, named]
    if isinstance(value, MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, slice):
        return [value.start, value.stop, value.step]
    if type(value) in (tuple, list, dict, torch.Size) or _is_fixed(type(value).__module__):
        if isinstance(value, tuple | list | dict):
            return list(value.items() if isinstance(value, dict) else value)
        if dataclasses.is_dataclass(value):
            return [getattr(value, field.name) for field in dataclasses.fields(value)]
    raise _OpaqueError


def _is_fixed(module: str | None) -> bool:
    return (module or "").partition(".")[0] in _LIBRARIES
