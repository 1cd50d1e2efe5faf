"""The estimators. Each is a frozen dataclass of options with `fit(panel) -> Fit`."""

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

__all__ = [
    "AGS",
    "ALS",
    "BC92",
    "BC95",
    "CCE",
    "COLS",
    "CSS",
    "GTRE",
    "K90",
    "KSS",
    "MOLS",
    "PSS",
    "SFA",
    "TFE",
    "TRE",
    "BayesSpline",
    "Dynamic",
    "FixedEffects",
    "Fourier",
    "InteractiveFixedEffects",
    "Kalman",
    "LatentClass",
    "LeeSchmidt",
    "PittLee",
    "RandomEffects",
    "TimeVarying",
    "WangHo",
    "ZeroInefficiency",
]
