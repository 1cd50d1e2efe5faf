"""torchfrontier check."""

import math
import platform
from importlib.metadata import version
from typing import TYPE_CHECKING

import click

from torchfrontier.cli.reporting import plain_messages
from torchfrontier.core.errors import SpecificationError, count, shorten, unknown
from torchfrontier.version import __version__

if TYPE_CHECKING:
    import torch

    from torchfrontier.simulation.selfcheck import Verdict


@click.command()
@click.option(
    "--device", default="cuda", show_default=True, help="cuda, cuda:N, or cpu for its tensors against kernels."
)
@click.option("--model", "names", multiple=True, metavar="NAME", help="Only this model. May be repeated.")
@click.option(
    "--batch",
    "batches",
    multiple=True,
    type=click.IntRange(1, 100_000),
    default=(1, 32, 1024),
    show_default=True,
    metavar="N",
    help="How many panels to time at once. May be repeated.",
)
def check(device: str, names: tuple[str, ...], batches: tuple[int, ...]) -> None:
    """Fit every model on a device and on the CPU, compare them, and time both. Fails if any differs."""
    from torchfrontier.core.panel import usable_device
    from torchfrontier.simulation import selfcheck

    with plain_messages():
        chosen, sizes = usable_device(device), sorted(set(batches))
        for name in names:
            if name not in selfcheck.NAMES:
                raise SpecificationError(unknown("model", name, selfcheck.NAMES))
    click.echo("\n".join(f"- {fact}" for fact in _facts(chosen)))
    click.echo(
        f"\nPanels of {selfcheck.FIRMS} firms by {selfcheck.PERIODS} periods, with gaps. Times are milliseconds for "
        f"the whole batch,\nCPU / {chosen}. A batch that would take over {selfcheck.PATIENCE:g} s is left out.\n"
    )
    header = ["Model", "Agrees", "Difference", *(count(size, "panel") for size in sizes)]
    click.echo(_row(header) + "\n" + _row(["---"] * len(header)))
    failed = {}
    for name in dict.fromkeys(names or selfcheck.NAMES):
        verdict = selfcheck.verdict(name, chosen, sizes)
        click.echo(_row([name, *_cells(verdict, sizes)]))
        if not verdict.holds:
            failed[name] = verdict.error
    click.echo()
    for name in filter(failed.get, failed):
        click.echo(f"{name} failed with {shorten(' '.join(failed[name].split()), 600)}")
    if failed:
        raise click.ClickException(
            f"{chosen} does not give the CPU's answers in {', '.join(failed)}. Use the CPU for those, and please "
            "report this output."
        )
    click.echo(f"Statuses are the same, and slopes, standard errors and scores agree to {selfcheck.TOLERANCE:g}.")


def _facts(device: "torch.device") -> list[str]:
    import torch

    from torchfrontier.core.numerics.memory import capacity
    from torchfrontier.system.hardware import device_name

    build = f"ROCm {torch.version.hip}" if torch.version.hip else f"CUDA {torch.version.cuda or 'none'}"
    return [
        f"torchfrontier {__version__}, Python {platform.python_version()}, {platform.platform()}",
        f"PyTorch {torch.__version__} ({build}), NumPy {version('numpy')}, Numba {version('numba')}",
        f"CPU: {device_name(torch.device('cpu'))}, {count(torch.get_num_threads(), 'thread')}",
        f"Device {device}: {device_name(device)}, {capacity(device) / 1e9:.0f} GB",
    ]


def _cells(verdict: "Verdict", sizes: list[int]) -> list[str]:
    difference = f"{verdict.difference:.0e}" if math.isfinite(verdict.difference) else "status"
    timings = (verdict.timings.get(size) for size in sizes)
    times = (f"{1e3 * timing.cpu:,.0f} / {1e3 * timing.device:,.0f}" if timing else "" for timing in timings)
    return ["yes" if verdict.holds else "NO", "error" if verdict.error else difference, *times]


def _row(cells: list[str]) -> str:
    """Of a Markdown table, printed as soon as it is known."""
    name, agrees, difference, *times = cells
    return f"| {' | '.join([name.ljust(12), agrees.ljust(6), difference.rjust(10), *(t.rjust(15) for t in times)])} |"
