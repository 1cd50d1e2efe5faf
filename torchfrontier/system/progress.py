"""A progress bar, for a terminal or a notebook."""

import warnings
from typing import Any

from tqdm import TqdmWarning

with warnings.catch_warnings(action="ignore", category=TqdmWarning):  # that a notebook has no widgets
    from tqdm.auto import tqdm


def progress_bar(total: int, unit: str, *, shown: bool, **options: Any) -> "tqdm[Any]":
    """Even if it is to be shown, it stays out of a log file."""
    return tqdm(total=total, unit=f" {unit}", smoothing=0.05, disable=None if shown else True, **options)
