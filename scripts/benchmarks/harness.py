"""What the benchmarks share: data, clocks, and the form of a result."""

import multiprocessing
import statistics
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

FIRMS, PERIODS = 50, 60
ROUNDS, PEER_FITS = 15, 3


class Section(NamedTuple):
    name: str  # of its marker in the page
    text: str
    met: bool = True

    def write(self, page: Path) -> None:
        """Replace what lies between <!-- name --> and the next <!-- end -->."""
        before, marker, rest = page.read_text(encoding="utf-8").partition(f"<!-- {self.name} -->\n")
        _, end, after = rest.partition("<!-- end -->")
        if not end:
            raise SystemExit(f"{page} has no section marked {self.name}.")
        page.write_text(f"{before}{marker}{self.text}\n{end}{after}", encoding="utf-8")


class Turns(NamedTuple):
    """Median seconds an item on each side, and the median of the rounds' ratios."""

    ours: float
    theirs: float
    ratio: float


def take_turns(ours: Callable[[int], Any], items: int, theirs: Callable[[int], Any], rounds: int = ROUNDS) -> Turns:
    """Time ours(round), which does so many items, against theirs(item), in turns so that both meet the same machine."""
    own, peer = [], []
    for turn in range(rounds):
        own.append(timed(ours, turn)[0] / items)
        peer.append(statistics.mean(timed(theirs, turn * PEER_FITS + fit)[0] for fit in range(PEER_FITS)))
    return Turns(statistics.median(own), statistics.median(peer), statistics.median(np.divide(peer, own)))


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


def peak_memory() -> float:
    """Of this process, in GB. On Linux, getrusage would count the parent's too."""
    if sys.platform == "linux":
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    if sys.platform == "win32":
        import psutil

        return psutil.Process().memory_info().peak_wset / 1e9
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def in_fresh_process(function: Callable[..., Any], *arguments: Any) -> Any:
    """So that the peak memory is this work's."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def table(header: list[str], rows: list[list[str]]) -> str:
    return "\n".join("| " + " | ".join(row) + " |" for row in (header, ["---"] * len(header), *rows))
