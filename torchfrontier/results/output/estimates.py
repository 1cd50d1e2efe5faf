"""Estimates of several fits as journals print them: with stars, and each error beneath its estimate."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from torchfrontier.results.output.summary import Block, number


class Coefficient(NamedTuple):
    value: float = math.nan
    error: float = math.nan
    pvalue: float = math.nan


@dataclass(frozen=True)
class Notation:
    digits: int | None = None
    """Decimals. Without them, four, or three significant digits where that shows more."""
    stars: tuple[float, ...] = (0.10, 0.05, 0.01)
    """The p-values, descending, below each of which an estimate gets one more."""

    def number(self, value: float) -> str:
        return number(value) if self.digits is None or math.isnan(value) else f"{value:z.{self.digits}f}"

    def starred(self, value: float, pvalue: float) -> str:
        return self.number(value) + ("*" * sum(pvalue < size for size in self.stars)).ljust(len(self.stars))

    def bracketed(self, error: float) -> str:
        return "" if math.isnan(error) else f"({self.number(error)})" + " " * (len(self.stars) - 1)

    @property
    def legend(self) -> str:
        sizes = (f"{size:.2f}" if round(size, 2) == size else f"{size:g}" for size in self.stars)
        return ", ".join(f"{'*' * stars} p < {size}" for stars, size in enumerate(sizes, 1)) + "." if self.stars else ""


class EstimateTable(NamedTuple):
    header: list[str]
    """The corner, then a title for each fit."""
    rows: list[tuple[str, list[Coefficient]]]
    footer: Mapping[str, list[str]]

    @staticmethod
    def of(
        header: list[str], names: list[str], fits: list[dict[str, Coefficient]], footer: Mapping[str, list[str]]
    ) -> "EstimateTable":
        return EstimateTable(header, [(name, [fit.get(name, Coefficient()) for fit in fits]) for name in names], footer)

    def block(self, notation: Notation = Notation()) -> Block:
        lines = []
        for name, cells in self.rows:
            lines.append([name, *(notation.starred(value, pvalue) for value, _, pvalue in cells)])
            lines.append(["", *(notation.bracketed(cell.error) for cell in cells)])
        return Block(self.header, lines, tuple([name, *cells] for name, cells in self.footer.items()))

    def transposed(self, notation: Notation = Notation()) -> Block:
        """With a row for each fit."""
        block = self.block(notation)
        estimates, errors, lines = block.rows[::2], block.rows[1::2], []
        for place, title in enumerate(self.header[1:], 1):
            lines.append([title, *(row[place] for row in (*estimates, *block.footer))])
            lines.append(["", *(row[place] for row in errors), *[""] * len(block.footer)])
        return Block([self.header[0], *(row[0] for row in (*estimates, *block.footer))], lines)
