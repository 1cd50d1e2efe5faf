"""Fitting a batch of panels, one small panel, and one large one."""

import statistics
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

import torchfrontier as tfr
from benchmarks.harness import ROUNDS, Section, draw, in_fresh_process, peak_memory, table, take_turns, timed
from benchmarks.peers import Answer, panelsfa_bc92, statsmodels_local_level

PANELS, LEAST_ALONE = 1000, 15
LARGE = {"firms": 100_000, "periods": 10, "k": 10}


class Race(NamedTuple):
    title: str
    estimator: tfr.Estimator
    effects: str
    missing: float
    peer: Callable[[np.ndarray, np.ndarray], Answer]
    peer_name: str
    target: int


RACES = [
    Race("`kalman`, 10% missing", tfr.estimator("kalman"), "walk", 0.1, statsmodels_local_level, "statsmodels", 550),
    Race("`kalman`, complete", tfr.estimator("kalman"), "walk", 0.0, statsmodels_local_level, "statsmodels", 900),
    Race(
        "`bc92`, truncated normal",
        tfr.estimator("bc92", distribution="truncated_normal"),
        "decay",
        0.0,
        panelsfa_bc92,
        "panelsfa",
        100,
    ),
]


def agreement(fit: tfr.Fit, answers: list[Answer]) -> tuple[str, bool]:
    """Our optimum must never be lower than the peer's, and where the two are equal so must the answers be."""
    loglik, beta, effect = (values[: len(answers)].cpu().numpy() for values in (fit.loglik, fit.beta, fit.effect))
    gain = loglik - np.array([answer.loglik for answer in answers])
    same = np.flatnonzero(abs(gain) < 1e-3)
    slopes = max((abs(beta[member] - answers[member].beta).max() for member in same), default=np.inf)
    effects = max((np.nanmax(abs(effect[member] - answers[member].effect)) for member in same), default=np.inf)
    text = f"{len(same)} of {len(answers)} equal (slopes to {slopes:.0e}, effects to {effects:.0e})"
    higher = f", ours higher in {(gain >= 1e-3).sum()}" if gain.max() >= 1e-3 else ""
    return text + higher, bool(gain.min() > -1e-3 and slopes < 1e-3 and effects < 0.05)


def run_race(race: Race, device: str) -> tuple[list[str], list[str], bool]:
    """A row of the batch table and of the single-fit table."""
    y, x = draw(PANELS, race.effects, race.missing)
    panel = tfr.Panel(y, x, ~np.isnan(y) if race.missing else None).to(device)
    fit, _, answers = race.estimator.fit(panel), race.peer(y[0], x[0]), []
    own, peer, ratio = take_turns(
        lambda _: race.estimator.fit(panel), PANELS, lambda member: answers.append(race.peer(y[member], x[member]))
    )
    alone = statistics.median(timed(race.estimator.fit, panel[member])[0] for member in range(ROUNDS))
    agreed, agrees = agreement(fit, answers)
    peer_time = f"{race.peer_name} {1e3 * peer:.0f} ms"
    converged = f"{int(fit.converged.sum()):,}"
    return (
        [race.title, f"{1e3 * own:.3f} ms", peer_time, f"**{ratio:,.0f}×**", f"{race.target}×", converged, agreed],
        [race.title, f"{1e3 * alone:.1f} ms", peer_time, f"{peer / alone:.1f}×"],
        agrees and ratio >= race.target and (peer / alone >= LEAST_ALONE or not race.missing),
    )


def large_panel(model: str, effects: str, missing: float, device: str) -> tuple[float, float, float]:
    """Seconds from DataFrame to efficiency table, at a tenth of the size and at the whole, and peak GB."""
    y, x = draw(1, effects, missing, **LARGE)
    names = [f"x{index}" for index in range(LARGE["k"])]
    firm, year = np.indices(y.shape[1:]).reshape(2, -1)
    data = pd.DataFrame(x.reshape(-1, LARGE["k"]), columns=names).assign(y=y.ravel(), firm=firm, year=year)
    del x, y

    def work(rows: int) -> None:
        result = tfr.fit(
            "y ~ " + " + ".join(names), data[:rows], entity="firm", time="year", model=model, device=device
        )
        if not result.converged or len(result.efficiency()) != result.nobs:
            raise RuntimeError(f"{model} did not fit the large panel")

    work(1000)
    rounds = [[timed(work, rows)[0] for rows in (len(data) // 10, len(data))] for _ in range(5)]
    tenth, whole = np.median(rounds, 0)
    return tenth, whole, peak_memory()


def run_large(model: str, effects: str, missing: float, device: str) -> tuple[list[str], bool]:
    tenth, whole, memory = in_fresh_process(large_panel, model, effects, missing, device)
    title = f"`{model}`" + (f", {missing:.0%} missing" if missing else "")
    row = [title, f"{tenth:.2f} s", f"{whole:.2f} s", f"{whole / tenth:.1f}× (12×)", f"{memory:.2f} GB (2 GB)"]
    return row, whole / tenth <= 12 and memory < 2


def batches(device: str) -> Iterator[Section]:
    batch, single, met = zip(*(run_race(race, device) for race in RACES), strict=True)
    header = ["Model", "Per panel", "Peer, per panel", "Ratio", "Target", "Converged", "Optima"]
    yield Section("batch", table(header, list(batch)), all(met))
    yield Section("single", table(["Model", "One panel", "Peer", "Ratio"], list(single)))


def large(device: str) -> Iterator[Section]:
    cases = [("kalman", "walk", 0.0), ("kalman", "walk", 0.1), ("bc92", "decay", 0.0)]
    rows, met = zip(*(run_large(*case, device) for case in cases), strict=True)
    header = ["Model", "10,000 firms", "100,000 firms", "Growth (target)", "Peak memory (target)"]
    yield Section("large", table(header, list(rows)), all(met))
