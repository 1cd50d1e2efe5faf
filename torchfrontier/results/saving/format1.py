"""The names under which format 1 stores each field of each record.

Files outlive the code's own names. So a field is stored only if it is listed here, and these names never change.
"""

from torchfrontier.core.records import Estimates, Solution
from torchfrontier.core.sample import Scaling
from torchfrontier.core.terms import DesignScaling
from torchfrontier.data.points import Points
from torchfrontier.data.sampling import FirmSampling
from torchfrontier.data.selection import Unselected
from torchfrontier.models.ags.method import AdjustmentState
from torchfrontier.models.als.lee_schmidt import FrameState
from torchfrontier.models.als.model import ALSState
from torchfrontier.models.als.selection import Grid
from torchfrontier.models.als.system import SystemOptimum
from torchfrontier.models.bayes_spline.effects import Chains
from torchfrontier.models.cce.averages import AveragesState
from torchfrontier.models.composed.endogeneity import Instrumentation
from torchfrontier.models.composed.hypotheses import Gains
from torchfrontier.models.correlated.model import NetState
from torchfrontier.models.cost_system.equations import Costs
from torchfrontier.models.cost_system.model import CostScores
from torchfrontier.models.cost_system.search import CostOptimum
from torchfrontier.models.dynamic.options import Quadrature
from torchfrontier.models.factor.fit import FactorState
from torchfrontier.models.kalman.first_stage import FirstStep
from torchfrontier.models.latent_class.fit import ClassState
from torchfrontier.models.linear.gls import GLSState
from torchfrontier.models.pss.model import ScoreState
from torchfrontier.models.structural.cost import Plants
from torchfrontier.models.structural.model import StructuralEstimates
from torchfrontier.models.tv.fit import SlopePaths


def _named(stored: str, **renamed: str) -> dict[str, str]:
    """By field. stored: those whose names agree."""
    return {name: name for name in stored.split()} | renamed


STORED_NAMES: dict[type, dict[str, str]] = {
    Estimates: _named("solution scaling params nobs"),
    Solution: _named(
        "params at_zero free loglik n_params status iterations residual_dof noise dimension state",
        nobs_effective="density_rows",
    ),
    Scaling: _named("mean factor rounding finite varies full_rank designs"),
    DesignScaling: _named("mean covariance inverse full_rank constant"),
    Points: _named("centred shift"),
    FirmSampling: _named("weights clusters copies"),
    Unselected: _named("firm period z indicator"),
    # The models' states.
    Instrumentation: _named("gain first_stage root strength"),
    NetState: _named("plain"),
    GLSState: _named("root variance within products"),
    ScoreState: _named("bandwidth variance within inverse"),
    AveragesState: _named("functions"),
    FirstStep: _named("size_ratio strength first_stage"),
    SlopePaths: _named("paths"),
    FactorState: _named("factors dimension kappa statistic"),
    ALSState: _named("factors dimension first second criterion df moments firms strength grid"),
    FrameState: _named("factors frame space rotation origin resolution"),
    Chains: _named("draws cov"),
    Gains: _named("gain pooled transient"),
    ClassState: _named("gain point interior basis shares"),
    Quadrature: _named("error point scale", level="rung"),
    AdjustmentState: _named(
        "theta free exact levels present above_mean first criterion df instruments variances pooled"
    ),
    # The cost system.
    Costs: _named("cost prices shares outputs mask"),
    CostOptimum: _named("point independent loglik status iterations"),
    CostScores: _named("technical allocative effect shares"),
    # The structural model.
    Plants: _named("cost prices shares output capital investment interest depreciation instruments"),
    StructuralEstimates: _named("beta factors independent optimum"),
    SystemOptimum: _named("params first criterion df moments weighed firms strength status iterations"),
    Grid: _named("statistic df pvalue bic status"),
}
