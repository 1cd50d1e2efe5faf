"""What a model declares about itself, so that nothing else needs a list of models."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple, get_args

from torchfrontier.core.inference.covariance import CovType

CONSTANT_WITHIN_FIRMS = "does not change over time within any firm"


class Note(NamedTuple):
    """Something that a reader of a fit should know. Every one is in its summary.

    Attributes
    ----------
    text : str
        The cause, and the remedy.
    level : {"note", "warning", "status"}
        A "warning" would change a reader's conclusion, and is issued as a `FrontierWarning` too. A "status" explains
        how the search ended. Both are part of the result's `message`.

    Examples
    --------
    >>> from torchfrontier import extend
    >>> extend.Note("There are few firms.", "warning").level
    'warning'
    """

    text: str
    level: Literal["note", "warning", "status"] = "note"


class Wording(NamedTuple):
    """A model's part in the messages that all models share.

    Attributes
    ----------
    effects : str
        What its statistics take out of the variables, for messages about collinearity.
    absorbed : str
        Completes "it …" for a regressor that those effects leave nothing of.
    singular : str
        The cause and the remedy when `estimate` itself gives the status SINGULAR.
    diverged : callable
        The same when there is no finite optimum, from the values at which the model's own parameters stopped.
    concepts : mapping
        What a parameter measures, where other models use its name for something else.

    Examples
    --------
    >>> from torchfrontier import extend
    >>> wording = extend.Wording(absorbed="is constant within every firm")
    """

    effects: str = "firm effects"
    absorbed: str = CONSTANT_WITHIN_FIRMS
    singular: str = "The data do not determine all of the parameters. Try a simpler model."
    diverged: Callable[[dict[str, float]], str] = lambda _: "Try a simpler model."
    concepts: Mapping[str, str] = {}


class Nesting(NamedTuple):
    """Which fits a likelihood-ratio test may compare with a model's.

    Attributes
    ----------
    special_cases : tuple of str
        The names of the other models that are special cases of it.
    traits : callable
        From the names of the terms, whatever a nested fit must share with it, such as a number of classes.
    plain : mapping
        For a trait, the one other value that a restricted fit may have.
    pooled : bool
        Whether its likelihood is that of pooled least squares, whatever parameters it reports.
    implied : tuple of str
        Standard deviations that its other parameters determine, and that are therefore absent but not zero.

    Examples
    --------
    >>> from torchfrontier import extend
    >>> nests = extend.Nesting(special_cases=("fe",))
    """

    special_cases: tuple[str, ...] = ()
    traits: Callable[[Sequence[str]], Mapping[str, object]] = lambda _: {}
    plain: Mapping[str, str] = {}
    pooled: bool = False
    implied: tuple[str, ...] = ()


@dataclass(frozen=True, kw_only=True)
class ModelInfo:
    """What a model is, under its options. It must not read formulas, which may still hold a table's names.

    Parameters
    ----------
    title : str
        Heads its summaries.
    criterion : {"other", "ml", "ls", "gmm"}
        What the estimates optimise: the likelihood, one sum of squares, or moments. Estimates by smoothing or sampling
        may have a likelihood, but are not at its maximum.
    benchmark : {"frontier", "best_firm", "best_row"}
        What a score of 1 stands for.
    trim : float
        The share of effects at each end that is pulled in before they are compared with the best firm's.
    cov_types : tuple of str
        Those that it offers.
    derivatives : int
        The highest order of derivatives through a fit that is known to be right. Higher ones are refused.
    intervals, simulates : bool
        False where the options rule out the class's `interval`, or its `simulate`.
    standardised : bool
        False if `estimate` and `covariance` answer in the data's own units and sign.
    lagged : bool
        Whether its equation has lags, so that `nobs` counts only the rows that have them.
    weighted : bool
        Whether its sums over firms heed `ObservationPattern.weights`. If not, whole-number weights repeat the firms.
    within : bool, optional
        Whether its effects absorb whatever is constant in a firm. By default, those of relative models do.
    revision : int
        Raised whenever the same options come to give other estimates, so that a study never mixes the two.
    fit_type, state_type : type, optional
        Its subclass of `Fit`, and the named tuple in its `Solution.state`.
    nests : Nesting
    wording : Wording

    Examples
    --------
    >>> import torchfrontier as tfr
    >>> tfr.estimator("kalman").info.criterion, tfr.estimator("kalman").info.benchmark
    ('ml', 'best_firm')
    """

    title: str
    criterion: Literal["ml", "ls", "gmm", "other"] = "other"
    benchmark: Literal["frontier", "best_firm", "best_row"] = "frontier"
    trim: float = 0.0
    cov_types: tuple[str, ...] = get_args(CovType)
    derivatives: int = 1
    intervals: bool = True
    simulates: bool = True
    standardised: bool = True
    lagged: bool = False
    weighted: bool = False
    within: bool | None = None
    revision: int = 1
    fit_type: type[Any] | None = None
    state_type: type[Any] | None = None
    nests: Nesting = field(default_factory=Nesting)
    wording: Wording = field(default_factory=Wording)


def absorbs_levels(info: ModelInfo) -> bool:
    return info.benchmark == "best_firm" if info.within is None else info.within
