"""How often 95% intervals hold the truth: the table in docs/intervals.md.

    python scripts/interval_coverage.py [MODEL ...] [--share 0.1]

Each model meets data for which it is right, on short and unbalanced panels. The whole table takes about half an
hour on one core.
"""

import argparse
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import torchfrontier as tfr

SIZES = ((50, 6), (200, 6), (100, 15))
SLOPE, NOISE = 0.5, 0.2
FEWEST = 20
"""Fewer replications say nothing of the slopes, of which each has only two."""

Shape = tuple[int, int]
Truth = tuple[np.ndarray, np.ndarray]
"""Log efficiency, or for relative scores the effect, and whatever else the model adds to output."""


def persistent(random: np.random.Generator, shape: Shape, sigma: float = 0.3) -> np.ndarray:
    return -sigma * abs(random.normal(size=(shape[0], 1))) * np.ones(shape)


def autoregression(random: np.random.Generator, shape: Shape, rho: float) -> np.ndarray:
    values = random.normal(size=shape)
    for t in range(1, shape[1]):
        values[:, t] = rho * values[:, t - 1] + np.sqrt(1 - rho**2) * values[:, t]
    return values


def truth(process: str, random: np.random.Generator, shape: Shape, z: np.ndarray) -> Truth:
    firms, periods = shape
    time, noise = np.linspace(0, 1, periods), NOISE * random.normal(size=shape)
    level, transient = persistent(random, shape), -0.3 * abs(random.normal(size=shape))
    heterogeneity = 0.2 * random.normal(size=(firms, 1))

    def shifted() -> np.ndarray:
        from scipy.stats import truncnorm

        mu = 0.2 + 0.3 * z
        return -truncnorm.rvs(-mu / 0.25, np.inf, mu, 0.25, random_state=random)

    processes: dict[str, Callable[[], Truth]] = {
        "constant": lambda: (level, noise),
        "lines": lambda: (level + 0.1 * random.normal(size=(firms, 1)) * time, noise),
        "waves": lambda: (
            level + 0.05 * random.normal(size=(firms, 1)) * np.sin(2 * np.pi * (time * (periods - 1) + 1) / periods),
            noise,
        ),
        "walk": lambda: (level + 0.05 * random.normal(size=shape).cumsum(1), noise),
        "decay": lambda: (level * np.exp(0.5 * (1 - time)), noise),
        "logistic": lambda: (2 * level / (1 + np.exp(time * 0.5)), noise),
        "adjusting": lambda: (level, 0.1 * autoregression(random, shape, 0.5) + noise / 4),
        "transient": lambda: (transient, noise),
        "deterministic": lambda: (transient, 0 * noise),
        "determinants": lambda: (shifted(), noise),
        "classes": lambda: (transient, noise + (np.arange(firms) % 3 == 0)[:, None]),
        "heterogeneous": lambda: (transient, noise + heterogeneity),
        "four parts": lambda: (transient + level, noise + heterogeneity),
        "logit": lambda: (-np.log1p(np.exp(-1.5 + autoregression(random, shape, 0.8))), noise / 2),
    }
    return processes[process]()


class Case(NamedTuple):
    process: str
    relative: bool = False
    options: dict[str, Any] = {}  # noqa: RUF012 - never changed
    replications: int = 200
    bootstrapped: int = 200  # how many of them
    draws: int = 199


CASES = {
    "fe": Case("constant", True),
    "re": Case("constant", True),
    "css": Case("lines", True),
    "fourier": Case("waves", True),
    "kalman": Case("walk", True),
    "tv": Case("walk", True, {"slopes": "constant"}, bootstrapped=40),
    "bayes_spline": Case("walk", True, {"chains": 2}, 100, 20),
    "kss": Case("decay", True, {"factors": 1}, bootstrapped=20),
    "ife": Case("decay", True, {"factors": 1}, bootstrapped=20),
    "lee_schmidt": Case("decay", True, bootstrapped=40),
    "als": Case("decay", True, {"weighting": "white_noise"}, bootstrapped=40),
    "ags": Case("adjusting", True, bootstrapped=40),
    "cols": Case("deterministic"),
    "mols": Case("transient"),
    "sfa": Case("transient"),
    "pitt_lee": Case("constant"),
    "bc92": Case("decay"),
    "k90": Case("logistic", False, {}, 100, 20, 99),
    "bc95": Case("determinants", False, {"mu": "~ z", "starts": 1}, 100, 20, 99),
    "latent_class": Case("classes", False, {"starts": 2, "varying": "~ 1", "common": "both"}, 100, 20, 99),
    "tre": Case("heterogeneous", False, {}, 60, 10, 99),
    "gtre": Case("four parts", False, {}, 60, 10, 99),
    "dynamic": Case("logit", False, {"stationary": True}, 60, 10, 99),
}


def panel(case: Case, random: np.random.Generator, shape: Shape) -> pd.DataFrame:
    """A fifth of the firms enter late, a fifth leave early, and a twentieth of the other cells are missing."""
    firms, periods = shape
    firm, year = np.indices(shape)
    kind, away = random.integers(5, size=(firms, 1)), random.integers(1, periods // 2 + 1, size=(firms, 1))
    seen = ~((kind == 0) & (year < away)) & ~((kind == 1) & (year >= periods - away)) & (random.random(shape) > 0.05)
    z, size = random.normal(size=shape), random.normal(size=(firms, 1))
    effect, rest = truth(case.process, random, shape, z)
    x1, x2 = (size + 0.5 * autoregression(random, shape, 0.5) for _ in range(2))
    if case.process == "decay" and case.relative:  # which is what identifies the factor under als
        x1 = x1 + 3 * effect[:, -1:]
    score = effect
    if case.relative:
        rivals = effect if case.process in ("constant", "adjusting") else np.where(seen, effect, -np.inf)
        score = effect - rivals.max(0)
    columns = {"firm": firm, "year": year, "x1": x1, "x2": x2, "z": z, "true": np.exp(score)}
    columns["y"] = SLOPE * (x1 + x2) + effect + rest
    return pd.DataFrame({name: values[seen] for name, values in columns.items()})


def covered(result: Any, data: pd.DataFrame) -> tuple[float, float]:
    """The shares of the slopes and of the scores that lie within their limits."""
    slopes, scores = result.conf_int().loc[["x1", "x2"]], result.efficiency()
    of_slopes = ((slopes["lower"] <= SLOPE) & (slopes["upper"] >= SLOPE)).mean()
    if "lower" not in scores:
        return of_slopes, np.nan
    return of_slopes, data["true"].between(scores["lower"] - 1e-9, scores["upper"] + 1e-9).mean()


def cell(model: str, shape: Shape, share: float) -> dict[str, float]:
    """Fits that do not converge give no intervals, and are counted apart."""
    case, plain, bootstrap = CASES[model], [], []
    replications = max(1, round(share * case.replications))
    for replication in range(replications):
        data = panel(case, np.random.default_rng([*shape, replication]), shape)
        try:
            result = tfr.fit("y ~ x1 + x2", data, entity="firm", time="year", model=model, **case.options)
            if result.converged:
                plain.append(covered(result, data))
                if len(bootstrap) < share * case.bootstrapped:
                    bootstrap.append(covered(result.bootstrap(case.draws, seed=replication), data))
        except tfr.DataError:
            continue
    names = ("slopes", "scores", "bootstrap slopes", "bootstrap scores")
    rates = [rate for shares in (plain, bootstrap) for rate in np.mean(shares or [(np.nan, np.nan)], 0)]
    if len(bootstrap) < share * FEWEST:
        rates[2] = np.nan
    return dict(zip(names, rates, strict=True)) | {"fits": len(plain), "bootstraps": len(bootstrap)}


def row(model: str, share: float) -> str:
    cells = [cell(model, shape, share) for shape in SIZES]

    def across(name: str, scale: int = 100) -> str:
        values = [scale * one[name] for one in cells]
        return "" if np.isnan(values).all() else " / ".join(f"{value:.0f}" for value in values)

    rates = map(across, ("slopes", "scores", "bootstrap slopes", "bootstrap scores"))
    return f"| `{model}` | {' | '.join(rates)} | {across('fits', 1)} | {across('bootstraps', 1)} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("models", nargs="*", metavar="MODEL", default=list(CASES))
    parser.add_argument("--share", type=float, default=1.0, help="of the replications")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", tfr.FrontierWarning)
    print("| Model | Slopes | Scores | Bootstrap: slopes | Bootstrap: scores | Fits | Bootstraps |")
    print("| --- " * 7 + "|")
    for model in arguments.models:
        print(row(model, arguments.share), flush=True)


if __name__ == "__main__":
    main()
