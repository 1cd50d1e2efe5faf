"""The models by name. A model listed here works with `fit`, `by=`, the command line and the contract tests."""

from dataclasses import replace
from typing import Any

from torchfrontier.core.errors import SpecificationError, unknown
from torchfrontier.core.estimator import Estimator
from torchfrontier.core.options import option_types
from torchfrontier.models.ags.model import AGS
from torchfrontier.models.als.lee_schmidt import LeeSchmidt
from torchfrontier.models.als.model import ALS
from torchfrontier.models.bayes_spline.model import BayesSpline
from torchfrontier.models.cce.model import CCE
from torchfrontier.models.composed.panel import BC92, K90, PittLee
from torchfrontier.models.composed.sfa import BC95, SFA
from torchfrontier.models.composed.shifted import COLS, MOLS
from torchfrontier.models.dynamic.model import Dynamic
from torchfrontier.models.factor.ife import InteractiveFixedEffects
from torchfrontier.models.factor.kss import KSS
from torchfrontier.models.fixed_effects.tfe import TFE
from torchfrontier.models.fixed_effects.wang_ho import WangHo
from torchfrontier.models.kalman.model import Kalman
from torchfrontier.models.latent_class.model import LatentClass
from torchfrontier.models.linear.model import CSS, FixedEffects, Fourier, RandomEffects
from torchfrontier.models.pss.model import PSS
from torchfrontier.models.true_effects.model import GTRE, TRE
from torchfrontier.models.tv.model import TimeVarying
from torchfrontier.models.zero_inefficiency.model import ZeroInefficiency

MODELS: dict[str, type[Estimator]] = {
    model.name: model
    for model in (
        FixedEffects,
        CSS,
        Fourier,
        RandomEffects,
        PSS,
        KSS,
        InteractiveFixedEffects,
        CCE,
        ALS,
        LeeSchmidt,
        BayesSpline,
        PittLee,
        BC92,
        K90,
        SFA,
        BC95,
        COLS,
        MOLS,
        LatentClass,
        TRE,
        GTRE,
        TFE,
        WangHo,
        ZeroInefficiency,
        Kalman,
        AGS,
        Dynamic,
        TimeVarying,
    )
}


def estimator(name: str, /, **options: Any) -> Estimator:
    """The estimator with this name and these options, such as `estimator("css", degree=1, cost=True)`.

    Parameters
    ----------
    name : str
        The model, such as "kalman".
    **options : object
        The fields of its class in `torchfrontier.models`.

    Returns
    -------
    Estimator
        Its `fit(panel)` works on tensors.

    Examples
    --------
    >>> import torchfrontier as tfr
    >>> tfr.estimator("css", degree=1).degree
    1
    """
    if not isinstance(name, str) or name not in MODELS:
        raise SpecificationError(unknown("model", name, MODELS))
    check_option_names(MODELS[name], options)
    return MODELS[name](**options)


def check_option_names(model: type[Estimator], options: dict[str, Any], name: str = "") -> None:
    for option in options:
        if option not in option_types(model):
            raise SpecificationError(unknown(f"{name or model.name} option", option, option_types(model)))


def with_options(model: str | Estimator, options: dict[str, Any]) -> Estimator:
    if not isinstance(model, Estimator):
        return estimator(model, **options)
    check_option_names(type(model), options)
    return replace(model, **options)
