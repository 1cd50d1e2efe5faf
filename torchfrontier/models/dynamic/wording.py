"""What the model tells its user."""

from torchfrontier.core.parameters import Parameter, Scope
from torchfrontier.core.pattern import ObservationPattern

SIGMA_V = Parameter(
    "sigma_v",
    "scale",
    at_zero="the model finds no noise, so every movement in a firm's residual, measurement error included, counts as "
    "a change in its efficiency. The intervals allow for as much noise as the data cannot rule out.",
)
SIGMA_W = Parameter(
    "sigma_w", "scale", at_zero="efficiency has no shocks, so where a firm starts decides its whole path."
)
SIGMA_1 = Parameter("sigma_1", "scale", at_zero="firms differ by chance only after their first period.")

IN_LEVELS = (
    "The residuals are far too large for a response in logarithms, which the logit link needs. Write log(…) around "
    "the response, or pass link='log'."
)
TOO_SHORT = (
    "No firm is observed in three or more periods, so noise cannot be told from change in efficiency. Add periods, or "
    "use pitt_lee."
)
_OR_STATIONARY = " Or pass stationary=True, under which the first state has no coefficients of its own."


def first_periods(pattern: ObservationPattern) -> Scope:
    mask = pattern.mask.expand(*pattern.counts.shape, -1)
    return Scope(mask & (mask.cumsum(-1) == 1), " in the firms' first periods", _OR_STATIONARY)


def later_periods(pattern: ObservationPattern) -> Scope:
    return Scope(pattern.mask & ~first_periods(pattern).mask, " after the firms' first periods", _OR_STATIONARY)


def divergence(params: dict[str, float], *, stationary: bool, fixed_nodes: bool) -> str:
    """Why there is no finite optimum, from the values at which the search stopped."""
    if fixed_nodes:
        return (
            "The cause may be the rule: with nodes that do not follow the data, the likelihood has false peaks where a "
            "spread is small. Leave out integration= and nodes=. If that fit converges inside the bounds, raise nodes."
        )
    if not stationary and abs(params["rho"]) > 2 - 1e-9:
        return "The likelihood keeps rising as |rho| grows past 2. Try stationary=True."
    return (
        "The data do not say where the frontier is. Its level shows only in the skew of the firms' effects, and these "
        "are symmetric, skewed the wrong way or absent. Check that cost= matches the frontier and that the response "
        "is in logarithms, or use a model of relative efficiency such as kalman."
    )
