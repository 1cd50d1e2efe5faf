"""Compiling with Numba, once: where the machine code is kept, and the line that tells of the wait."""

import hashlib
import os
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numba
from numba.core import config, event

Function = TypeVar("Function", bound=Callable[..., Any])

# Plain fastmath would assume that there is no NaN.
_OPTIONS = {"fastmath": {"contract"}, "error_model": "numpy", "nogil": True}
_PACKAGE = __name__.partition(".")[0]


def kernel(function: Function) -> Function:
    """For what Python calls, or is handed to the optimiser. It is compiled on first use, and kept on disk."""
    return typed(None)(function)


def typed(signature: Any) -> Callable[[Function], Function]:
    """`kernel` with one signature, which is compiled at once."""

    def decorate(function: Function) -> Function:
        root, usual = _cache_root(), config.CACHE_DIR
        config.CACHE_DIR = str(root / _digest(function.__module__, function.__globals__)) if root else usual
        try:
            compiled: Function = numba.njit(signature, cache=root is not None, **_OPTIONS)(function)
        finally:
            config.CACHE_DIR = usual
        return compiled

    return decorate


def step(function: Function) -> Function:
    """For what only kernels call."""
    compiled: Function = numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)(function)
    return compiled


def inlined(function: Function) -> Function:
    """The same, for the body of an inner loop."""
    compiled: Function = numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, forceinline=True, **_OPTIONS)(
        function
    )
    return compiled


@cache
def _cache_root() -> Path | None:
    """The first folder of the user's own that can be written to. Never the install, which may be read-only."""
    user = os.getuid() if hasattr(os, "getuid") else None
    candidates: list[Callable[[], Path]] = [
        lambda: Path(os.environ["NUMBA_CACHE_DIR"]) / _PACKAGE,
        lambda: (
            Path(os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or Path.home() / ".cache")
            / _PACKAGE
        ),
        lambda: Path(tempfile.gettempdir()) / f"{_PACKAGE}-{user}",
    ]
    for candidate in candidates:
        with suppress(KeyError, OSError, RuntimeError):
            (folder := candidate()).mkdir(0o700, parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            if user is None or folder.lstat().st_uid == user:  # whoever owns the folder decides what code is loaded
                return folder
    return None


_DIGESTS: dict[str, str] = {}


def _digest(module: str, names: dict[str, Any]) -> str:
    """Numba notices a change in a kernel's own file alone. This also covers the steps and constants that it imports."""
    if module not in _DIGESTS:
        parts = [Path(names["__file__"]).read_bytes(), numba.__version__.encode()]
        parts += [Path(__file__).with_name(name).read_bytes() for name in ("jit.py", "lanes.py")]
        for name, value in sorted(names.items()):
            home = getattr(value, "__module__", None) if isinstance(value, numba.core.dispatcher.Dispatcher) else None
            if home not in (None, module):
                parts.append(_digest(home, vars(sys.modules[home])).encode())
            elif isinstance(value, int | float):
                parts.append(f"{name}={value!r}".encode())
        _DIGESTS[module] = hashlib.sha256(b"\n".join(parts)).hexdigest()[:16]
    return _DIGESTS[module]


class _Notice(event.Listener):  # type: ignore[misc]
    told = False

    def on_start(self, started: Any) -> None:
        ours = (started.data["dispatcher"].py_func.__module__ or "").startswith(_PACKAGE)
        if ours and not self.told and sys.stderr is not None and sys.stderr.isatty():
            print("Compiling this model for your processor. That takes some seconds, and only once.", file=sys.stderr)
            self.told = True

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _Notice())
