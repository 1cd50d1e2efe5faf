"""Panels as people have them: real ones, large ones with gaps, and more than one thread."""

import math
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd
import torch
from interval_coverage import CASES, Case, panel

import torchfrontier as tfr
from benchmarks.harness import Section, draw, in_fresh_process, peak_memory, table, timed

REAL = {
    "rice_farms": ("log(goutput) ~ log(size) + log(totlabor) + log(seed) + log(urea)", "id", "season"),
    "us_states": ("log(gsp) ~ log(pcap) + log(pc) + log(emp) + unemp", "state", "year"),
}
MODELS = ("fe", "kalman", "sfa", "bc92", "k90", "kss", "tv", "tre", "gtre", "dynamic", "latent_class", "ife")
SCALED = CASES | {
    "tfe": Case("heterogeneous"),
    "wang_ho": Case("decay"),
    "zero_inefficiency": Case("transient"),
    "cce": Case("constant", True),
    "pss": Case("constant", True),
}
DRAWS, MOST_GROWTH, MOST_FOR_A_ROW, LEAST_SPEEDUP = 200, 12, 3, 1.7


def least(work: Callable[[], Any], seconds: float = 1.0) -> float:
    """The shortest of as many runs as there is time for."""
    times = [timed(work)[0]]
    while sum(times) < seconds and len(times) < 20:
        times.append(timed(work)[0])
    return min(times)


def shown(seconds: float) -> str:
    return f"{seconds:.{max(0, 1 - math.floor(math.log10(seconds)))}f} s"


def real(device: str) -> Iterator[Section]:
    def times(model: str, name: str) -> tuple[str, str]:
        (formula, entity, time), data = REAL[name], tfr.datasets.load(name).sample(frac=0.85, random_state=0)

        def whole() -> Any:
            result = tfr.fit(formula, data, entity=entity, time=time, model=model, device=device)
            _ = result.std_errors, result.efficiency()
            return result

        result, alone = whole(), least(whole)
        if not result.converged or alone > 0.25:
            return shown(alone), "" if result.converged else "no optimum"
        return shown(alone), shown(min(timed(whole().bootstrap, DRAWS)[0] for _ in range(2)))

    rows = [[f"`{model}`", *(cell for name in REAL for cell in times(model, name))] for model in MODELS]
    header = ["Model", "Farms: a fit", f"{DRAWS} draws", "States: a fit", f"{DRAWS} draws"]
    yield Section("real", table(header, rows))


def growth(model: str, device: str) -> tuple[float, float, float]:
    warnings.simplefilter("ignore")
    case = SCALED[model]
    options = {name: value for name, value in case.options.items() if name in ("mu", "weighting")}
    fit = partial(tfr.fit, "y ~ x1 + x2", entity="firm", time="year", model=model, device=device, **options)
    tables = [panel(case, np.random.default_rng(0), (firms, 10)) for firms in (100, 5_000, 50_000)]
    # A short run can fall in one of the machine's quiet moments, and a long one cannot. So both get the same time.
    fit(tables[0])
    whole, tenth, start = [], [], perf_counter()
    while len(whole) < 5 and perf_counter() - start < 10:
        whole.append(timed(fit, tables[2])[0])
        tenth.append(np.mean([timed(fit, tables[1])[0] for _ in range(10 if whole[-1] < 30 else 2)]))
    return float(np.median(tenth)), float(np.median(whole)), peak_memory()


def scaling(device: str) -> Iterator[Section]:
    rows, met = [], True
    for model in SCALED:
        tenth, whole, memory = in_fresh_process(growth, model, device)
        rows.append([f"`{model}`", shown(tenth), shown(whole), f"{whole / tenth:.1f}×", f"{memory:.1f} GB"])
        met &= whole / tenth <= MOST_GROWTH and memory < 4
    header = ["Model", "5,000 firms", "50,000 firms", f"Growth (target {MOST_GROWTH}×)", "Peak memory (target 4 GB)"]
    yield Section("scaling", table(header, rows), met)


def with_gaps(model: str, firms: int, periods: int, dummies: int, device: str) -> tuple[float, float]:
    warnings.simplefilter("ignore")

    def work(firms: int) -> float:
        drawn, random = tfr.design("kss3")(tfr.Random(0), 1, firms, periods), np.random.default_rng(0)
        firm, year = np.indices((firms, periods)).reshape(2, -1)
        data = pd.DataFrame(drawn.x.reshape(-1, 2), columns=["k", "l"]).assign(y=drawn.y.ravel(), firm=firm, year=year)
        data = data.assign(kind=random.integers(dummies + 1, size=len(data))).sample(frac=0.85, random_state=0)
        formula, options = ("y ~ k + l + C(kind)", {"varying": "k + l"}) if dummies else ("y ~ k + l", {})
        return timed(
            partial(tfr.fit, formula, data, entity="firm", time="year", model=model, device=device, **options)
        )[0]

    work(firms // 50)
    return work(firms), peak_memory()


def gaps(device: str) -> Iterator[Section]:
    rows, met = [], True
    for model, firms, periods, dummies in (
        ("kss", 1000, 500, 0),
        ("bayes_spline", 1000, 500, 0),
        ("tv", 10_000, 10, 200),
    ):
        seconds, memory = in_fresh_process(with_gaps, model, firms, periods, dummies, device)
        size = f"{firms:,} × {periods}" + (f", with {dummies} dummies" if dummies else "")
        rows.append([f"`{model}`", size, shown(seconds), f"{memory:.2f} GB"])
        met &= memory < 2
    yield Section("gaps", table(["Model", "Panel", "A fit", "Peak memory (target 2 GB)"], rows), met)

    rows, met, model = [], True, tfr.estimator("kss")
    for shape in ((100, 30), (200, 100), (1000, 100), (10_000, 30)):
        drawn, mask = tfr.design("kss3")(tfr.Random(0), 1, *shape), torch.ones(1, *shape, dtype=torch.bool)
        mask[0, 3, 4] = False
        panels = [tfr.Panel(drawn.y, drawn.x, seen).to(device) for seen in (None, mask)]
        whole, gapped = np.min([[timed(model.fit, one)[0] for one in panels] for _ in range(8)], 0)
        rows.append([f"{shape[0]:,} × {shape[1]}", shown(whole), shown(gapped), f"{gapped / whole:.1f}×"])
        met &= gapped / whole <= MOST_FOR_A_ROW
    header = ["Panel", "Complete", "One row missing", f"Ratio (target {MOST_FOR_A_ROW}×)"]
    yield Section("one_row", table(header, rows), met)


def threads(_: str) -> Iterator[Section]:
    def on(count: int, estimator: tfr.Estimator, data: tfr.Panel) -> float:
        torch.set_num_threads(count)
        seconds = timed(estimator.fit, data)[0]
        torch.set_num_threads(1)
        return seconds

    rows, met = [], True
    for model, effects, panels, firms, periods in (
        ("kalman", "walk", 1000, 50, 60),
        ("kalman", "walk", 1, 100_000, 20),
        ("bc92", "walk", 100, 50, 20),
        ("bc92", "walk", 1, 50_000, 10),
        ("tre", "decay", 1, 5_000, 10),
    ):
        y, x = draw(panels, effects, 0.1, firms, periods)
        work = tfr.estimator(model), tfr.Panel(y, x, ~np.isnan(y))
        one, two = np.min([[on(count, *work) for count in (1, 2)] for _ in range(5)], 0)
        rows.append([f"`{model}`", f"{panels:,} of {firms:,} × {periods}", shown(one), shown(two), f"{one / two:.2f}×"])
        met &= one / two >= LEAST_SPEEDUP
    yield Section(
        "threads", table(["Model", "Panels", "One thread", "Two", f"Ratio (target {LEAST_SPEEDUP}×)"], rows), met
    )
