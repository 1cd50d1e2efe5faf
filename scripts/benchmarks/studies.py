"""Monte Carlo studies, from drawing to the table."""

import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

import torchfrontier as tfr
from benchmarks.harness import (
    FIRMS,
    PEER_FITS,
    PERIODS,
    ROUNDS,
    Section,
    draw,
    in_fresh_process,
    peak_memory,
    table,
    take_turns,
    timed,
)
from benchmarks.peers import statsmodels_local_level
from torchfrontier.simulation.config import read_config

CONFIGS = Path(__file__).parents[2] / "configs"


def kalman_study(replications: int, device: str, **settings: Any) -> pd.DataFrame:
    sizes = {"n_firms": FIRMS, "n_periods": PERIODS, "replications": replications}
    return tfr.simulate("dks5", estimators="kalman", device=device, progress=False, **sizes, **settings).table()


def study(device: str) -> Iterator[Section]:
    y, x = draw(ROUNDS * PEER_FITS, "walk")
    kalman_study(1000, device)
    own, peer, ratio = take_turns(
        lambda seed: kalman_study(2000, device, seed=seed),
        2000,
        lambda member: statsmodels_local_level(y[member], x[member]),
    )
    row = ["`kalman` under `dks5`", f"{1e3 * own:.3f} ms", f"{1e3 * peer:.0f} ms", f"**{ratio:.0f}×**", "150×"]
    yield Section(
        "study", table(["Study", "Per replication", "statsmodels' fit", "Ratio", "Target"], [row]), ratio >= 150
    )


def paper_tables(device: str) -> Iterator[Section]:
    def run(config: Path) -> int:
        return int(tfr.simulate(**read_config(config), device=device, progress=False).table()["replications"].sum())

    seconds, fits = timed(lambda: sum(map(run, CONFIGS.glob("dks_table*.toml"))))
    yield Section("tables", f"Tables 1–7 of Duygun, Kutlu and Sickles, {fits:,} fits in all, take {seconds:.0f} s.")


def long_study(replications: int, device: str) -> tuple[float, float]:
    """Seconds, and peak GB."""
    with tempfile.TemporaryDirectory() as folder:
        return timed(lambda: kalman_study(replications, device, out=folder))[0], peak_memory()


def memory(device: str) -> Iterator[Section]:
    runs = {length: in_fresh_process(long_study, length, device) for length in (10_000, 100_000)}
    rows = [[f"{length:,}", f"{seconds:.0f} s", f"{peak:.2f} GB"] for length, (seconds, peak) in runs.items()]
    (_, short), (_, long) = runs.values()
    yield Section("memory", table(["Replications", "Time", "Peak memory"], rows), long < min(2, 1.2 * short))


def million(device: str) -> Iterator[Section]:
    seconds, peak = in_fresh_process(long_study, 1_000_000, device)
    yield Section("million", f"A million replications take {seconds:.0f} s and {peak:.2f} GB.", peak < 2)
