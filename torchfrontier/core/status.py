"""How the fit of each batch member ended."""

from enum import IntEnum


class Status(IntEnum):
    """The outcome for one panel. `Fit.status` holds these values, so `fit.status == Status.SINGULAR` is a mask.

    Examples
    --------
    >>> import torchfrontier as tfr
    >>> tfr.Status.BOUNDARY.converged, str(tfr.Status.BOUNDARY)
    (True, 'converged on a boundary')
    """

    CONVERGED = 0
    BOUNDARY = 1
    """Converged with a variance at zero."""
    NO_FINITE_OPTIMUM = 2
    """The likelihood keeps rising as a parameter grows. The values are those at which the search stopped."""
    ITERATION_LIMIT = 3
    """The search gave up before it converged. The values are those at which it stopped."""
    SINGULAR = 4
    """The regressors are collinear, or the model's effects absorb one. The values are NaN."""
    INVALID_DATA = 5
    """An observed value is not finite, the response is constant, or there is too little data. The values are NaN."""

    @property
    def converged(self) -> bool:
        return self <= Status.BOUNDARY

    def __str__(self) -> str:
        return _DESCRIPTIONS[self]

    def __format__(self, specification: str) -> str:
        return format(str(self), specification)


_DESCRIPTIONS = {
    Status.CONVERGED: "converged",
    Status.BOUNDARY: "converged on a boundary",
    Status.NO_FINITE_OPTIMUM: "no finite optimum",
    Status.ITERATION_LIMIT: "iteration limit",
    Status.SINGULAR: "singular design",
    Status.INVALID_DATA: "invalid data",
}
