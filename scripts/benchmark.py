#!/usr/bin/env python
"""Measure torchfrontier beside its peers, on one core, and check that the answers agree.

    pip install -c constraints.txt ".[bench]"
    python scripts/benchmark.py [--device cuda] [--write docs/performance.md]

Run it on an idle machine. The exit status is 1 if an answer disagrees or a target is missed.
"""

import os

for _variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[_variable] = "1"  # before the numerical libraries load

import argparse
import multiprocessing
import platform
import re
import resource
import statistics
import sys
import time
import warnings
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from peers import Answer, panelsfa_bc92, statsmodels_local_level

import torchfrontier as tfr

FIRMS, PERIODS = 50, 60
ROUNDS, PEER_FITS = 15, 3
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
    Race("`kalman`", tfr.estimator("kalman"), "walk", 0.0, statsmodels_local_level, "statsmodels", 500),
    Race("`kalman`, 10% missing", tfr.estimator("kalman"), "walk", 0.1, statsmodels_local_level, "statsmodels", 40),
    Race(
        "`bc92`, truncated normal",
        tfr.estimator("bc92", distribution="truncated_normal"),
        "decay",
        0.0,
        panelsfa_bc92,
        "panelsfa",
        100,
    ),
    Race("`bc92`, half-normal", tfr.estimator("bc92"), "decay", 0.0, panelsfa_bc92, "panelsfa", 100),
]


def draw(
    panels: int, effects: str, missing: float = 0.0, firms: int = FIRMS, periods: int = PERIODS, k: int = 2
) -> tuple[np.ndarray, np.ndarray]:
    """y and x from DGP 4 ("decay") or 5 ("walk") of Duygun, Kutlu and Sickles (2016). A missing y is NaN."""
    rng = np.random.default_rng(0)
    transition = 0.35 * np.eye(k) + 0.1 / k
    x = rng.standard_normal((panels, firms, periods, k))
    x[:, :, 0] = x[:, :, 0] @ np.linalg.cholesky(np.linalg.inv(np.eye(k) - transition @ transition)).T
    for period in range(1, periods):
        x[:, :, period] += x[:, :, period - 1] @ transition
    x += np.resize([5.0, 7.5, 10.0], firms)[:, None, None]
    if effects == "walk":
        inefficiency = rng.standard_normal(x.shape[:-1]).cumsum(-1)
    else:
        inefficiency = abs(rng.standard_normal((panels, firms, 1))) * np.exp(0.5 * np.arange(periods)[::-1] / periods)
    y = 0.5 * x.sum(-1) + rng.standard_normal(x.shape[:-1]) - inefficiency
    return np.where(rng.random(y.shape) < missing, np.nan, y), x


def timed(work: Callable[..., Any], *arguments: Any) -> tuple[float, Any]:
    start = time.perf_counter()
    result = work(*arguments)
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
    return time.perf_counter() - start, result


def agreement(race: Race, fit: tfr.Fit, answers: list[Answer]) -> tuple[str, bool]:
    """Our optimum must never be lower than the peer's, and where the two are equal so must the answers be."""
    if getattr(race.estimator, "distribution", "") == "half_normal":
        return "a smaller model than the peer's", True
    loglik, beta, effect = (values[: len(answers)].cpu().numpy() for values in (fit.loglik, fit.beta, fit.effect))
    gain = loglik - np.array([answer.loglik for answer in answers])
    same = np.flatnonzero(abs(gain) < 1e-3)
    slopes = max((abs(beta[member] - answers[member].beta).max() for member in same), default=np.inf)
    effects = max((np.nanmax(abs(effect[member] - answers[member].effect)) for member in same), default=np.inf)
    text = f"{len(same)} of {len(answers)} equal (slopes to {slopes:.0e}, effects to {effects:.0e})"
    higher = f", ours higher in {(gain >= 1e-3).sum()}" if gain.max() >= 1e-3 else ""
    return text + higher, bool(gain.min() > -1e-3 and slopes < 1e-3 and effects < 0.05)


def run_race(race: Race, panels: int, device: str) -> tuple[list[str], list[str], bool]:
    """A row of the batch table and of the single-fit table. The two sides take turns, so both meet the same machine."""
    y, x = draw(panels, race.effects, race.missing)
    panel = tfr.Panel(y, x, ~np.isnan(y) if race.missing else None).to(device)
    fit, _ = race.estimator.fit(panel), race.peer(y[0], x[0])
    ours, theirs, single, answers = [], [], [], []
    for _ in range(ROUNDS):
        ours.append(timed(race.estimator.fit, panel)[0] / panels)
        members = [member % panels for member in range(len(answers), len(answers) + PEER_FITS)]
        seconds, found = zip(*(timed(race.peer, y[member], x[member]) for member in members), strict=True)
        theirs.append(statistics.mean(seconds))
        answers += found
        single.append(timed(race.estimator.fit, panel[members[0]])[0])
    own, peer, alone = (statistics.median(times) for times in (ours, theirs, single))
    ratio = statistics.median(np.divide(theirs, ours))
    agreed, agrees = agreement(race, fit, answers[:panels])
    peer_time = f"{race.peer_name} {1e3 * peer:.0f} ms"
    converged = f"{int(fit.converged.sum()):,}"
    return (
        [race.title, f"{1e3 * own:.3f} ms", peer_time, f"**{ratio:,.0f}×**", f"{race.target}×", converged, agreed],
        [race.title, f"{1e3 * alone:.1f} ms", peer_time, f"{peer / alone:.1f}×"],
        agrees and ratio >= race.target,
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
    return (
        tenth,
        whole,
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e9 if sys.platform == "darwin" else 1e9 / 1024),
    )


def run_large(model: str, effects: str, missing: float, device: str) -> tuple[list[str], bool]:
    with multiprocessing.get_context("spawn").Pool(1) as pool:  # a fresh process, whose peak memory is this fit's
        tenth, whole, memory = pool.apply(large_panel, (model, effects, missing, device))
    title = f"`{model}`" + (f", {missing:.0%} missing" if missing else "")
    row = [title, f"{tenth:.2f} s", f"{whole:.2f} s", f"{whole / tenth:.1f}× (12×)", f"{memory:.2f} GB (2 GB)"]
    return row, whole / tenth <= 12 and memory < 2


def table(header: list[str], rows: list[list[str]]) -> str:
    return "\n".join("| " + " | ".join(row) + " |" for row in (header, ["---"] * len(header), *rows))


def machine(device: str) -> str:
    cpuinfo = Path("/proc/cpuinfo")
    name = re.search(r"model name\s*: (.*)", cpuinfo.read_text()) if cpuinfo.exists() else None
    hardware = f"one core of {name[1] if name else platform.processor()}"
    hardware += f" with {torch.cuda.get_device_name(device)}" if device != "cpu" else ""
    versions = ", ".join(f"{package} {version(package)}" for package in ("torch", "statsmodels", "panelsfa"))
    return f"Measured on {hardware}, with Python {platform.python_version()}, {versions}."


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--device", default="cpu", help="where torchfrontier computes; the peers use the CPU")
    parser.add_argument("--panels", type=int, default=1000, help="in a batch; the targets are for 1,000")
    parser.add_argument("--write", type=Path, help="a Markdown file whose marked tables are replaced")
    arguments = parser.parse_args()
    try:
        tfr.Panel(*draw(1, "walk")).to(arguments.device)
    except tfr.FrontierError as error:
        parser.error(str(error))
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")

    cases = [("kalman", "walk", 0.0), ("kalman", "walk", 0.1), ("bc92", "decay", 0.0)]
    large, large_met = zip(*(run_large(*case, arguments.device) for case in cases), strict=True)
    batch, single, met = zip(*(run_race(race, arguments.panels, arguments.device) for race in RACES), strict=True)
    sections = {
        "machine": machine(arguments.device),
        "batch": table(
            ["Model", "Per panel", "Peer, per panel", "Ratio", "Target", "Converged", "Optima"], list(batch)
        ),
        "single": table(["Model", "One panel", "Peer", "Ratio"], list(single)),
        "large": table(
            ["Model", "10,000 firms", "100,000 firms", "Growth (target)", "Peak memory (target)"], list(large)
        ),
    }
    print(*sections.values(), sep="\n\n")
    if arguments.write:
        text = arguments.write.read_text(encoding="utf-8")
        for name, section in sections.items():
            text = re.sub(rf"(?s)(?<=<!-- {name} -->\n).*?(?=<!-- end -->)", f"{section}\n", text)
        arguments.write.write_text(text, encoding="utf-8")
    if not all((*met, *large_met)):
        print("\nAn answer disagrees or a target is missed.", file=sys.stderr)
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(main())
