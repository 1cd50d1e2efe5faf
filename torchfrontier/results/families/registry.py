"""The `Results` class of each model that offers more than all do."""

from typing import Any

from torchfrontier.models.ags.model import AGS
from torchfrontier.models.als.lee_schmidt import LeeSchmidt
from torchfrontier.models.als.model import ALS
from torchfrontier.models.bayes_spline.model import BayesSpline
from torchfrontier.models.cce.model import CCE
from torchfrontier.models.composed.base import OneSidedEstimator
from torchfrontier.models.correlated.model import CorrelatedFit
from torchfrontier.models.dynamic.model import Dynamic
from torchfrontier.models.factor.ife import InteractiveFixedEffects
from torchfrontier.models.factor.kss import KSS
from torchfrontier.models.fixed_effects.base import WithConstants
from torchfrontier.models.kalman.model import Kalman
from torchfrontier.models.latent_class.model import LatentClass
from torchfrontier.models.linear.model import CSS, RandomEffects
from torchfrontier.models.pss.model import PSS
from torchfrontier.models.true_effects.model import TRE
from torchfrontier.models.tv.model import TimeVarying
from torchfrontier.models.zero_inefficiency.model import ZeroInefficiency
from torchfrontier.results.families.ags import AGSResults
from torchfrontier.results.families.als import ALSResults, ShortPanelResults
from torchfrontier.results.families.bayes_spline import SampledResults
from torchfrontier.results.families.cce import CCEResults
from torchfrontier.results.families.composed import ComposedResults
from torchfrontier.results.families.correlated import CorrelatedResults, net_member
from torchfrontier.results.families.dynamic import DynamicResults
from torchfrontier.results.families.factor import FactorResults, SmoothedFactorResults
from torchfrontier.results.families.fixed_effects import ConstantsResults
from torchfrontier.results.families.kalman import KalmanResults
from torchfrontier.results.families.latent_class import LatentClassResults
from torchfrontier.results.families.linear import GLSResults
from torchfrontier.results.families.pss import PSSResults
from torchfrontier.results.families.true_effects import TrueEffectsResults
from torchfrontier.results.families.tv import TimeVaryingResults
from torchfrontier.results.families.zero_inefficiency import MixtureResults
from torchfrontier.results.member import Member
from torchfrontier.results.results import Results

RESULTS: dict[type, type[Results]] = {
    OneSidedEstimator: ComposedResults,
    LatentClass: LatentClassResults,
    TRE: TrueEffectsResults,
    WithConstants: ConstantsResults,
    ZeroInefficiency: MixtureResults,
    RandomEffects: GLSResults,
    CSS: GLSResults,
    PSS: PSSResults,
    CCE: CCEResults,
    KSS: SmoothedFactorResults,
    InteractiveFixedEffects: FactorResults,
    ALS: ALSResults,
    LeeSchmidt: ShortPanelResults,
    BayesSpline: SampledResults,
    Kalman: KalmanResults,
    TimeVarying: TimeVaryingResults,
    AGS: AGSResults,
    Dynamic: DynamicResults,
}


def results_of(member: Member[Any]) -> Results:
    if isinstance(member.fit, CorrelatedFit):
        return CorrelatedResults(member, results_of(net_member(member)))
    return next((RESULTS[kind] for kind in type(member.estimator).__mro__ if kind in RESULTS), Results)(member)
