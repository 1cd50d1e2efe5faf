"""The flags that describe a technology, one for each field of `Technology`."""

from typing import Any

import click

from torchfrontier.cli.arguments import columns, split_names, together

_FIELDS = (
    "outputs", "inputs", "input_prices", "total_cost", "form", "blocks", "trend", "controls", "constant_returns",
    "normalise", "numeraire", "zero_dummies", "scale_controls",
)  # fmt: skip

technology_flags = together(
    click.option(
        "--technology",
        metavar="FUNCTION",
        help="In place of a formula: production, cost, output_distance or input_distance.",
    ),
    columns("--outputs", "The technology's outputs."),
    columns("--inputs", "Its inputs, unless it is a cost function."),
    columns("--input-prices", "A cost function's prices."),
    click.option("--total-cost", metavar="COLUMN", help="A cost function's cost."),
    click.option("--form", help="translog (the default) or cobb_douglas."),
    click.option(
        "--block",
        "blocks",
        multiple=True,
        metavar="A,B,…",
        callback=lambda _context, _parameter, texts: [split_names(text) for text in texts],
        help="Keep squares and products within such blocks; may be repeated.",
    ),
    click.option("--trend", help="none (the default), linear, neutral, non_neutral or biased."),
    click.option("--control", "controls", multiple=True, metavar="TERM", help="As in a formula; may be repeated."),
    click.option(
        "--scale-control", "scale_controls", multiple=True, metavar="TERM", help="A control that grows with scale."
    ),
    click.option("--constant-returns", is_flag=True, help="Impose constant returns to scale."),
    click.option("--normalise", help="Divide variables by their geometric_mean (the default) or minimum, or by none."),
    click.option("--numeraire", metavar="COLUMN", help="The price or quantity by which homogeneity is imposed."),
    click.option("--zero-dummies", is_flag=True, help="Allow zero quantities, each with a dummy."),
)


def take_technology(arguments: dict[str, Any], formula: str | None) -> dict[str, Any] | None:
    """Remove these flags from a command's arguments, and give the fields that they set, unless there is a formula."""
    function = arguments.pop("technology")
    given = {name: value for name in _FIELDS if (value := arguments.pop(name))}
    if (formula is None) == (function is None):
        raise click.UsageError("Give either --formula or --technology.")
    if function is None and given:
        flag = next(iter(given)).replace("_", "-").replace("blocks", "block").replace("controls", "control")
        raise click.UsageError(f"--{flag} describes a technology, so it needs --technology in place of --formula.")
    return None if function is None else {"function": function, **given}
