"""The values of a technology's variables."""

from typing import NamedTuple

import numpy as np


class Points(NamedTuple):
    """Values of the variables."""

    centred: np.ndarray  # [row, variable], less their means, and NaN for the log of a zero quantity
    shift: np.ndarray  # [variable]: what the technology's normalisation adds to those

    @property
    def zero(self) -> np.ndarray:
        return np.asarray(np.isnan(self.centred))
