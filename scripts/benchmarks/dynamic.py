"""The dynamic frontier at the size of the dissertation's German sample, and its cost as the survey grows."""

import statistics
from collections.abc import Iterator
from itertools import combinations_with_replacement

import numpy as np
import torch
from scipy import optimize

import torchfrontier as tfr
from benchmarks.harness import Section, in_fresh_process, peak_memory, table, timed
from torchfrontier.simulation.german_dairy import german_dairy

FARMS, YEARS, REGIONS = 1500, 11, 12
GRID = np.linspace(-6.5, 2.5, 64)  # on these data, accurate to 0.001 per thousand rows; 56 nodes are not
EVALUATIONS_A_TURN = 300


def survey(farms: int) -> tfr.Panel:
    """55 regressors: a translog in the design's eight, and regional dummies."""
    random = tfr.Random(0)
    drawn = german_dairy(random, 1, farms, YEARS)
    products = [drawn.x[..., i] * drawn.x[..., j] for i, j in combinations_with_replacement(range(8), 2)]
    region = (REGIONS * random.uniform(1, farms, 1)).long().expand(-1, -1, YEARS)
    dummies = torch.nn.functional.one_hot(region, REGIONS)[..., 1:]
    return tfr.Panel(drawn.y, torch.cat([drawn.x, torch.stack(products, -1), dummies], -1), drawn.mask)


class Baseline:
    """The likelihood in vectorised NumPy. All farms share one grid, so that a step is one matrix product, and no work
    is spent on padding.

    The regressors are orthonormal, and the parameters are scaled by their curvature at the answer.
    """

    def __init__(self, panel: tfr.Panel) -> None:
        y, x, mask = (values[0].numpy() for values in (panel.y, panel.x, panel.mask))
        stay, first = mask.sum(1), mask.argmax(1)
        farms = [np.argsort(-stay, kind="stable")[: (stay > step).sum()] for step in range(stay.max())]
        cells = np.concatenate(farms), np.concatenate([first[some] + step for step, some in enumerate(farms)])
        self.splits = np.cumsum([len(some) for some in farms])[:-1]
        self.y, self.design = y[cells], np.column_stack([np.ones(mask.sum()), x[cells]])
        size = self.design.shape[1]
        self.design, self.triangle = np.linalg.qr(self.design)
        self.units = np.r_[np.full(size, 0.15), np.array([1, 0.5, 0.3, 2, 3, 3]) / np.sqrt(len(self.y))]
        pooled = np.linalg.lstsq(self.design, self.y + 0.25)[0]
        self.start = np.r_[pooled, np.log(0.1), -0.15, 0.9, np.log(0.3), -1.5, np.log(0.7)] / self.units
        self.inefficiency = np.logaddexp(0, GRID)

    def loglik(self, point: np.ndarray) -> float:
        *_, log_v, delta, rho, log_w, mu_1, log_1 = values = point * self.units
        precision = np.sqrt(0.5) * np.exp(-log_v)
        residuals, u = precision * (self.y - self.design @ values[:-6]), precision * self.inefficiency
        transition = self.masses(delta + rho * GRID[:, None], log_w)
        weights, total = self.masses(mu_1, log_1)[None], -len(self.y) * (log_v + 0.5 * np.log(2 * np.pi))
        for step, residual in enumerate(np.split(residuals, self.splits)):
            joint = np.add.outer(residual, u)
            np.exp(np.negative(np.square(joint, out=joint), out=joint), out=joint)
            joint *= weights[: len(residual)] @ transition if step else weights
            density = joint.sum(1, keepdims=True) + 1e-300
            weights, total = np.divide(joint, density, out=joint), total + np.log(density).sum()
        return total

    @staticmethod
    def masses(mean: np.ndarray, log_spread: float) -> np.ndarray:
        exponent = np.maximum(-0.5 * ((GRID - mean) * np.exp(-log_spread)) ** 2, -300)
        return np.exp(exponent - log_spread) * (GRID[1] - GRID[0]) / np.sqrt(2 * np.pi)

    def fit(self) -> optimize.OptimizeResult:
        """Estimates only, with SciPy's own tolerances and forward differences."""
        return optimize.minimize(lambda p: -self.loglik(p), self.start, method="L-BFGS-B", options={"maxfun": 10**6})


def fit_with_errors(panel: tfr.Panel) -> tfr.Fit:
    fit = tfr.estimator("dynamic").fit(panel)
    if not (fit.converged.all() and fit.std_errors.isfinite().all()):
        raise RuntimeError("dynamic did not fit the survey")
    return fit


def at_size(farms: int, device: str) -> tuple[int, float, float]:
    """Rows, seconds and peak GB."""
    panel = survey(farms).to(device)
    fit_with_errors(survey(200).to(device))
    return int(panel.mask.sum()), statistics.median(timed(fit_with_errors, panel)[0] for _ in range(3)), peak_memory()


def race(device: str) -> tuple[list[str], bool]:
    """The baseline runs to its end once, for its answer and its count of evaluations. Timed samples of those
    alternate with our whole fits, so that both meet the same machine."""
    panel = survey(FARMS)
    baseline, panel = Baseline(panel), panel.to(device)
    fit, answer = fit_with_errors(panel), baseline.fit()
    rounds = []
    for _ in range(7):
        sample = timed(lambda: [baseline.loglik(answer.x) for _ in range(EVALUATIONS_A_TURN)])[0]
        rounds.append((timed(fit_with_errors, panel)[0], sample * answer.nfev / EVALUATIONS_A_TURN))
    (ours, theirs), ratio = np.median(rounds, 0), statistics.median(theirs / ours for ours, theirs in rounds)

    slopes = np.linalg.solve(baseline.triangle, (answer.x * baseline.units)[:-6])[1:]
    distance = abs((slopes - fit.beta[0].cpu().numpy()) / fit.std_errors[0, 1:-6].cpu().numpy()).max()
    gain = float(fit.loglik) + answer.fun
    row = [
        f"{ours:.2f} s, {int(fit.iterations)} steps",
        f"{theirs:.0f} s, {answer.nit:,} steps",
        f"**{ratio:,.0f}×**",
        f"log-likelihoods to {abs(gain):.0e}, slopes to {distance:.0e} standard errors",
    ]
    return row, gain > -0.01 and distance < 0.2


def dynamic(device: str) -> Iterator[Section]:
    row, met = race(device)
    header = ["`dynamic`, with errors", "Peer, without", "Ratio", "Optima agree"]
    yield Section("dynamic", table(header, [row]), met)

    sizes = {farms: in_fresh_process(at_size, farms, device) for farms in (FARMS, 10 * FARMS)}
    rows = [
        [f"{farms:,}", f"{rows:,}", f"{seconds:.2f} s", f"{1e6 * seconds / rows:.0f} µs", f"{memory:.2f} GB"]
        for farms, (rows, seconds, memory) in sizes.items()
    ]
    (_, small, memory), (_, large, _) = sizes.values()
    header = ["Farms", "Rows", "Fit with errors", "Per row", "Peak memory"]
    yield Section("dynamic-size", table(header, rows), memory < 2 and large / small <= 12)
