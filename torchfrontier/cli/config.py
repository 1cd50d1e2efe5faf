"""The settings of `torchfrontier fit` as a TOML file."""

from pathlib import Path
from typing import Any

from torchfrontier.system.config import Config

_Names = str | list[str]


class FitConfig(Config):
    """A key for each flag but --overwrite, which a file from someone else must not be able to give."""

    data: str | None = None
    entity: str | None = None
    time: str | None = None
    by: str | None = None

    sheet: str | int | None = None
    encoding: str | None = None
    delimiter: str | None = None
    header_row: int | None = None
    decimal: str | None = None
    date_order: str | None = None
    missing: list[str | int | float] | str | int | float | None = None
    names: _Names | None = None
    wide: bool | None = None
    series: _Names | None = None
    periods: int | None = None
    fill_down: _Names | None = None
    percent: _Names | None = None
    member: str | None = None

    formula: str | None = None
    technology: str | None = None
    outputs: _Names | None = None
    inputs: _Names | None = None
    input_prices: _Names | None = None
    total_cost: str | None = None
    form: str | None = None
    blocks: list[list[str]] | None = None
    trend: str | None = None
    controls: _Names | None = None
    scale_controls: _Names | None = None
    constant_returns: bool | None = None
    normalise: str | None = None
    numeraire: str | None = None
    zero_dummies: bool | None = None

    model: str | list[str | dict[str, Any]] | None = None
    options: dict[str, Any] | None = None
    cost: bool | None = None
    cov_type: str | None = None
    correlated: _Names | None = None
    weights: str | None = None
    cluster: str | None = None
    diagnose: bool | None = None
    holdout: str | None = None
    bootstrap: int | None = None
    seed: int | None = None
    targets: str | float | None = None
    device: str | None = None
    tests: _Names | None = None
    out: str | None = None
    formats: _Names | None = None


def read_config(path: Path) -> dict[str, Any]:
    """As the command's arguments. Paths start from the file's own folder."""
    settings = FitConfig.read(path)
    for key, value in settings.items():
        if key in ("data", "out"):
            settings[key] = path.parent / Path(value).expanduser()
        elif key in ("model", "tests", "formats") and isinstance(value, str):
            settings[key] = [value]
    return settings
