"""The tests that each way of fitting the model offers (§3)."""

from collections.abc import Callable
from functools import partial

import torch

from torchfrontier.core.hypotheses import Hypothesis, Outcomes, chi_square
from torchfrontier.models.ags import alike
from torchfrontier.models.ags.fit import AGSFit
from torchfrontier.models.ags.gmm import TwoStep
from torchfrontier.models.ags.nlgls import IteratedGLS


def hypotheses(method: TwoStep | IteratedGLS, *, firm_speeds: bool) -> dict[str, Hypothesis]:
    tests = {}

    def add(name: str, title: str, null: str, compute: Callable[[AGSFit], Outcomes]) -> None:
        def unless_exact(fit: AGSFit) -> Outcomes:
            outcomes = compute(fit)
            return outcomes._replace(pvalue=outcomes.pvalue.masked_fill(fit._solution.state["exact"], torch.nan))

        tests[name] = Hypothesis(title, null, unless_exact)

    if isinstance(method, IteratedGLS):
        add(
            "hansen",
            "Hansen test",
            "the regressors are weakly exogenous",
            lambda fit: fit._from_equation(method.hansen),
        )
        null = "the frontier is deterministic"
        add("conditional_moment", "CM test", null, lambda fit: fit._from_equation(method.conditional_moment))
    else:
        add("hansen", "Hansen test", "the instruments are valid", _minimised_criterion)
        if lag := method.instruments.output_lag:
            null = f"output at lag {lag} is a valid instrument"
            add("exogeneity", "Exogeneity test", null, lambda fit: fit._from_equation(method.exogeneity))
    add("equal_inefficiency", "Wald test", "long-run inefficiency is equal", _equal_levels)
    if firm_speeds:
        add("equal_speeds", "Score test", "the speeds are equal", _equal_speeds)
    return tests


def _minimised_criterion(fit: AGSFit) -> Outcomes:
    return chi_square(fit._solution.state["criterion"], fit._solution.state["df"])


def _equal_levels(fit: AGSFit) -> Outcomes:
    wald = fit._inference.equal_inefficiency
    if fit._first_release:
        return wald
    rho, error = (part[:, -1].detach().double() for part in (fit.params, fit.std_errors))
    return alike.levels_test(wald, rho, fit._speed_bias.double(), error, fit._rows_by_firm)


def _equal_speeds(fit: AGSFit) -> Outcomes:
    if fit._first_release:
        return fit._inference.equal_speeds
    return fit._from_equation(partial(alike.speeds_test, fit.estimator._method, fit.estimator._theta_covariance))
