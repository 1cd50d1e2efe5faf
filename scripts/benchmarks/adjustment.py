"""Two-step GMM against SciPy, the unit-root bootstrap against statsmodels, and GMM on many firms."""

import warnings
from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
from scipy.linalg import solve_triangular
from scipy.optimize import least_squares
from scipy.signal import lfilter, lfiltic
from statsmodels.tsa.stattools import adfuller

import torchfrontier as tfr
from benchmarks.harness import PEER_FITS, ROUNDS, Section, in_fresh_process, peak_memory, table, take_turns, timed
from torchfrontier.simulation.adjustment import AdjustmentDesign

PANELS, FIRMS, PERIODS, LAGGED = 1000, 11, 46, 6
DRAWS, LAGS, PEER_DRAWS = 10_000, 4, 50
MANY_FIRMS = 5000


def panels(batch: int, firms: int = FIRMS) -> tfr.Panel:
    drawn = AdjustmentDesign()(tfr.Random(0), batch, firms, PERIODS)
    return tfr.Panel(drawn.y, drawn.x)


def as_table(panel: tfr.Panel) -> pd.DataFrame:
    firm, quarter = np.indices(panel.y.shape[1:]).reshape(2, -1)
    return (
        pd.DataFrame(panel.x[0].flatten(0, 1).numpy())
        .add_prefix("x")
        .assign(y=panel.y[0].ravel(), firm=firm, quarter=quarter)
    )


def newey_west_factor(instruments: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """From [firm, time, instrument] and [firm, time]."""
    terms = np.pad(instruments * residuals[..., None], ((0, 0), (1, 1), (0, 0)))
    pairs = (terms[:, 1:] + terms[:, :-1]).reshape(-1, terms.shape[-1])
    return np.linalg.cholesky(pairs.T @ pairs / 2)


def gmm1(y: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Its instruments besides the firm dummies. The peer is told that the seasonal dummies' lags are redundant."""
    time = np.broadcast_to(np.arange(3.0, PERIODS + 1), (FIRMS, PERIODS - 2))
    return np.dstack([x[:, 2:], x[:, 1:-1, :LAGGED], x[:, :-2, :LAGGED], time, y[:, :-2]])


def scipy_tuned(y: np.ndarray, x: np.ndarray) -> np.ndarray:
    """With our own algebra: constants concentrated out, cross products taken once, an exact Jacobian for MINPACK."""
    instruments, k = gmm1(y, x), x.shape[-1]
    instruments -= instruments.mean(1, keepdims=True)
    levels = np.dstack([x, np.broadcast_to(np.arange(1.0, PERIODS + 1), y.shape), y])
    flat = instruments.reshape(-1, instruments.shape[-1])
    products = flat.T @ np.dstack([levels[:, 2:], levels[:, 1:-1]]).reshape(len(flat), -1)

    def step(factor: np.ndarray, start: np.ndarray) -> np.ndarray:
        now, before = np.hsplit(solve_triangular(factor, products, lower=True, check_finite=False), 2)

        def moments(theta: np.ndarray) -> np.ndarray:
            differenced = now - (1 - theta[-1]) * before
            return differenced[:, -1] - differenced[:, :-1] @ theta[:-1]

        def jacobian(theta: np.ndarray) -> np.ndarray:
            slopes = (1 - theta[-1]) * before - now
            slopes[:, -1] = before[:, -1] - before[:, :-1] @ theta[:-1]
            return slopes

        return least_squares(moments, start, jacobian, method="lm").x

    first = step(np.linalg.cholesky(flat.T @ flat), np.r_[np.zeros(k + 1), 0.5])
    a = y - levels[..., :-1] @ first[:-1]
    residuals = a[:, 2:] - (1 - first[-1]) * a[:, 1:-1]
    return step(newey_west_factor(instruments, residuals - residuals.mean(1, keepdims=True)), first)


def race_gmm(device: str) -> tuple[list[str], bool]:
    on_cpu, estimator, peer, answers = panels(PANELS), tfr.estimator("ags"), scipy_tuned, []
    panel, y, x = on_cpu.to(device), on_cpu.y.numpy(), on_cpu.x.numpy()
    fit, _ = estimator.fit(panel[: ROUNDS * PEER_FITS]), peer(y[0], x[0])
    own, theirs, ratio = take_turns(lambda _: estimator.fit(panel), PANELS, lambda n: answers.append(peer(y[n], x[n])))
    distance = (abs(fit.params.cpu().numpy() - answers) / fit.std_errors.cpu().numpy()).max()
    row = [f"{1e3 * own:.2f} ms", f"`least_squares` {1e3 * theirs:.1f} ms", f"**{ratio:,.1f}×**", ""]
    return ["`ags`, a panel", *row, f"to {distance:.0e} standard errors"], distance < 0.01


def statsmodels_draws(series: np.ndarray, draws: int, rng: np.random.Generator) -> np.ndarray:
    """Dickey–Fuller statistics of series drawn from the fitted unit-root process."""
    change = np.diff(series)
    design = np.column_stack([*(change[LAGS - lag : -lag] for lag in range(1, LAGS + 1)), np.ones(len(change) - LAGS)])
    (*zeta, drift), (squares,), *_ = np.linalg.lstsq(design, change[LAGS:], rcond=None)
    shocks = drift + np.sqrt(squares / (len(design) - LAGS - 1)) * rng.standard_normal((draws, len(design)))
    polynomial = np.r_[1, -np.array(zeta)]
    state = np.tile(lfiltic([1], polynomial, change[LAGS - 1 :: -1]), (draws, 1))
    later = series[LAGS] + lfilter([1], polynomial, shocks, zi=state)[0].cumsum(1)
    with warnings.catch_warnings(action="ignore", category=FutureWarning):
        return np.array([adfuller(np.r_[series[: LAGS + 1], one], LAGS, "ct", autolag=None)[0] for one in later])


def race_unit_root(device: str) -> tuple[list[str], bool]:
    panel, rng, drawn = panels(1), np.random.default_rng(0), []
    test = partial(tfr.unit_root_test, "y", as_table(panel), entity="firm", time="quarter", draws=DRAWS, device=device)
    statistic, pvalue = test().firms.loc[0, ["statistic", "pvalue"]]
    own, theirs, ratio = take_turns(
        lambda _: test(),
        FIRMS * DRAWS,
        lambda _: drawn.append(statsmodels_draws(panel.y[0, 0].numpy(), PEER_DRAWS, rng)),
    )
    expected, ratio = np.mean(np.array(drawn) <= statistic), ratio / PEER_DRAWS
    row = [f"{1e6 * own:.1f} µs", f"`adfuller` {1e6 * theirs / PEER_DRAWS:.0f} µs", f"**{ratio:,.0f}×**", "100×"]
    agrees = abs(pvalue - expected) < 4 * np.sqrt(pvalue * (1 - pvalue) / np.size(drawn))
    return ["`unit_root_test`, a draw", *row, f"p = {pvalue:.3f} and {expected:.3f}"], ratio >= 100 and agrees


def many_firms(device: str) -> tuple[float, float, float]:
    """Seconds from DataFrame to all tests and the firms' errors, for a tenth of the firms and all, and peak GB."""
    data = as_table(panels(1, MANY_FIRMS))
    formula = "y ~ " + " + ".join(data.filter(like="x"))

    def work(rows: int) -> None:
        result = tfr.fit(formula, data[:rows], entity="firm", time="quarter", model="ags", device=device)
        if len(result.tests) != 4 or result.long_run()["std_error"].isna().any():
            raise RuntimeError("ags did not fit the large panel")

    work(100 * PERIODS)
    tenth, whole = np.median([[timed(work, rows)[0] for rows in (len(data) // 10, len(data))] for _ in range(5)], 0)
    return tenth, whole, peak_memory()


def adjustment(device: str) -> Iterator[Section]:
    rows, met = zip(
        race_gmm(device),
        race_unit_root(device),
        strict=True,
    )
    yield Section("adjustment", table(["Work", "Ours", "Peer", "Ratio", "Target", "Agreement"], list(rows)), all(met))
    tenth, whole, memory = in_fresh_process(many_firms, device)
    row = [f"{tenth:.2f} s", f"{whole:.2f} s", f"{whole / tenth:.1f}× (12×)", f"{memory:.2f} GB (2 GB)"]
    header = ["500 firms", "5,000 firms", "Growth (target)", "Peak memory (target)"]
    yield Section("adjustment-large", table(header, [row]), whole / tenth <= 12 and memory < 2)
