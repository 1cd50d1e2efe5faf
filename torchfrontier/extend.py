"""What a model of your own is built from. docs/extending.md shows how."""

from torchfrontier.core.driver import standardised
from torchfrontier.core.estimator import Estimator
from torchfrontier.core.inference.covariance import delta_method, sandwich
from torchfrontier.core.inference.hypotheses import Hypothesis, TestResult, chi_square
from torchfrontier.core.info import ModelInfo, Nesting, Note, Wording
from torchfrontier.core.likelihood import LikelihoodEstimator
from torchfrontier.core.numerics.within import firm_means, within
from torchfrontier.core.optimise.lbfgs import Bounds, OptimizeResult
from torchfrontier.core.optimise.maximisation import Maximisation, maximise, search_status
from torchfrontier.core.optimise.search import Search, Start
from torchfrontier.core.options import Between
from torchfrontier.core.parameters import Layout, Parameter
from torchfrontier.core.pattern import ObservationPattern
from torchfrontier.core.protocol import (
    DrawsEffects,
    HasIntervals,
    HasOptima,
    HasSigmaLimits,
    HasTests,
    Requirement,
    Simulates,
)
from torchfrontier.core.records import Estimates, Interval, Prediction, Problem, Residuals, Solution
from torchfrontier.core.relative import against_best
from torchfrontier.core.sample import Observations, Sample
from torchfrontier.core.terms import Covariates, Regressors, Terms

__all__ = [
    "Between",
    "Bounds",
    "Covariates",
    "DrawsEffects",
    "Estimates",
    "Estimator",
    "HasIntervals",
    "HasOptima",
    "HasSigmaLimits",
    "HasTests",
    "Hypothesis",
    "Interval",
    "Layout",
    "LikelihoodEstimator",
    "Maximisation",
    "ModelInfo",
    "Nesting",
    "Note",
    "ObservationPattern",
    "Observations",
    "OptimizeResult",
    "Parameter",
    "Prediction",
    "Problem",
    "Regressors",
    "Requirement",
    "Residuals",
    "Sample",
    "Search",
    "Simulates",
    "Solution",
    "Start",
    "Terms",
    "TestResult",
    "Wording",
    "against_best",
    "chi_square",
    "delta_method",
    "firm_means",
    "maximise",
    "sandwich",
    "search_status",
    "standardised",
    "within",
]
