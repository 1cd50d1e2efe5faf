"""What settles a file that can be read in more than one way."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from torchfrontier.core.errors import DataError, unknown
from torchfrontier.data.names import spelled_like

Decimal = Literal[".", ","]
DateOrder = Literal["dmy", "mdy"]


@dataclass(frozen=True, kw_only=True)
class Options:
    """See `torchfrontier.read`."""

    sheet: str | int | None
    member: str | None
    encoding: str | None
    delimiter: str | None
    header_row: int | None
    names: tuple[str, ...]
    decimal: Decimal | None
    date_order: DateOrder | None
    identifiers: tuple[str, ...]
    missing: tuple[str, ...]
    percent: tuple[str, ...]
    fill_down: tuple[str, ...] | None
    wide: bool
    series: tuple[str, ...]
    periods: int | None


def passing(option: str, *values: object) -> str:
    """An option in a message, as Python and the command line spell it."""
    return f"{option}={' or '.join(map(repr, values))} (--{option.replace('_', '-')} on the command line)"


def places_of(option: str, wanted: Sequence[str], header: Sequence[str]) -> list[int]:
    """The columns that an option names."""
    places = []
    for name in wanted:
        alike = [name] if name in header else spelled_like(name, header)
        if not alike:
            raise DataError(f"In {option}: {unknown('column', name, header)}")
        places.append(header.index(alike[0]))
    return places
