"""Tables for reading, and their forms as text, Markdown, HTML and LaTeX. Names from the data stay text in each."""

import html
import math
import textwrap
import unicodedata
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace

from torchfrontier.results.output.markup import latex, latex_number, markdown, printable

_WIDTH = 100
_LONGEST_PAGE = 45
"""Rows, past which a LaTeX table must run over pages."""
_SIZES = ((68, ""), (78, r"\small\setlength{\tabcolsep}{4pt}"), (85, r"\footnotesize\setlength{\tabcolsep}{4pt}"))
_SMALLEST = r"\scriptsize\setlength{\tabcolsep}{3pt}"
"""The type in which a table of so many characters fits the width of an article's text, and that of wider ones."""


@dataclass(frozen=True)
class Block:
    """A table of names and formatted numbers."""

    header: list[str]
    rows: list[list[str]]
    footer: tuple[list[str], ...] = ()
    names: tuple[int, ...] = (0,)
    """The columns that hold names."""

    @property
    def width(self) -> int:
        """In characters."""
        columns = zip(self.header, *self.rows, *self.footer, strict=True)
        return sum(2 + max(len(cell.strip()) for cell in column) for column in columns)

    def text(self) -> list[str]:
        rows = [[printable(cell) for cell in row] for row in (self.header, *self.rows, *self.footer)]
        header, *lines = ("  ".join(row).rstrip() for row in self._aligned(rows))
        rule = "-" * sum(2 + max(map(_width, column)) for column in zip(*rows, strict=True))
        body, footer = lines[: len(self.rows)], lines[len(self.rows) :]
        return [header, rule[2:], *body, *([rule[2:], *footer] if footer else [])]

    def markdown(self) -> list[str]:
        rows = [[markdown(cell.strip()) for cell in row] for row in (self.header, *self.rows, *self.footer)]
        rule = [":--" if place in self.names else "--:" for place in range(len(self.header))]
        return [f"| {' | '.join(row)} |" for row in self._aligned([rows[0], rule, *rows[1:]])]

    def html(self) -> str:
        def row(cells: list[str], tag: str = "td", style: str = "") -> str:
            sides = ("left" if place in self.names else "right" for place in range(len(cells)))
            return "<tr>" + "".join(
                f'<{tag} style="text-align:{side};{style}">{_html(cell)}</{tag}>'
                for side, cell in zip(sides, cells, strict=True)
            ) + "</tr>"  # fmt: skip

        body = "".join(map(row, self.rows))
        footer = "".join(row(cells, style="" if n else "border-top:1px solid") for n, cells in enumerate(self.footer))
        return f"<table><thead>{row(self.header, 'th')}</thead><tbody>{body}{footer}</tbody></table>"

    def latex(self, *, long: bool, caption: str = "") -> list[str]:
        """caption: LaTeX, which a longtable holds itself."""

        def row(cells: list[str], following: list[str] | None = None) -> str:
            texts = ((latex if n in self.names else latex_number)(cell) for n, cell in enumerate(cells))
            # An estimate and the error beneath it stay on one page.
            return " & ".join(texts) + (r" \\*" if long and following and not following[0] else r" \\")

        starred = [any(row[n].rstrip().endswith("*") for row in self.rows) for n in range(len(self.header))]
        sides = ("l" if n in self.names else r"r@{\hspace{1.6em}}" if stars else "r" for n, stars in enumerate(starred))
        kind = "longtable" if long else "tabular"
        head = [r"\toprule", " & ".join(latex(name.strip()) for name in self.header) + r" \\", r"\midrule"]
        lines = [rf"\begin{{{kind}}}{{{''.join(sides)}}}"]
        lines += [rf"{caption} \\", *head, r"\endfirsthead"] if caption else []
        lines += [*head, *[r"\endhead"] * long, *map(row, self.rows, [*self.rows[1:], None])]
        lines += [r"\midrule", *map(row, self.footer)] if self.footer else []
        return [*lines, r"\bottomrule", rf"\end{{{kind}}}"]

    def _aligned(self, rows: list[list[str]]) -> list[list[str]]:
        widths = [max(map(_width, column)) for column in zip(*rows, strict=True)]
        padding = [[" " * (width - _width(cell)) for cell, width in zip(row, widths, strict=True)] for row in rows]
        return [
            [cell + pad[n] if n in self.names else pad[n] + cell for n, cell in enumerate(row)]
            for row, pad in zip(rows, padding, strict=True)
        ]


@dataclass(frozen=True, repr=False)
class Summary:
    """Prints as text, renders as HTML in a notebook, and converts with `to_markdown`, `to_html` and `to_latex`."""

    _title: str
    _facts: list[tuple[str, str]]
    _blocks: list[Block]
    _notes: list[str]
    _cautions: tuple[str, ...] = ()
    """They come first."""
    _labels: Mapping[str, str] = field(default_factory=dict)
    """What documents call some rows. Plain text keeps the names that tests and `params` go by."""
    _key: str = ""
    """For LaTeX's references."""

    @property
    def _labelled(self) -> list[Block]:
        def row(cells: list[str]) -> list[str]:
            return [self._labels.get(cell, cell) for cell in cells]

        if not self._labels:
            return self._blocks
        return [replace(block, header=row(block.header), rows=list(map(row, block.rows))) for block in self._blocks]

    def __str__(self) -> str:
        tables = [block.text() for block in self._blocks]
        if not self._title:
            notes = [line for note in as_document(self)[2] for line in _wrapped(note, 2)]
            return "\n".join(["\n\n".join(map("\n".join, tables)), *notes])
        width = max([len(self._title), 60, *(len(table[1]) for table in tables)])
        indent = max((len(name) for name, _ in self._facts), default=0) + 2
        lines = [printable(self._title), "=" * width]
        for caution in self._cautions:
            lines += [*_wrapped(f"Warning: {caution}", 2), ""]
        for name, value in self._facts:
            lines += _wrapped(name.ljust(indent) + value, indent)
        for table in tables:
            lines += ["", *table]
        lines += ["=" * width, *(line for note in self._notes for line in _wrapped(note, 2))]
        return "\n".join(lines)

    __repr__ = __str__

    def to_markdown(self) -> str:
        """With the tables of GitHub and Pandoc.

        Returns
        -------
        str
        """
        parts = [f"**{markdown(self._title)}**"] if self._title else []
        parts += [f"**Warning:** {markdown(caution)}" for caution in self._cautions]
        parts.append("\n".join(f"- **{markdown(name.strip())}:** {markdown(value)}" for name, value in self._facts))
        parts += ["\n".join(block.markdown()) for block in self._labelled]
        # A note may start with a group's name, which must not start a list or a block of code.
        parts += [f"*Note:* {markdown(note)}" for note in self._notes]
        return "\n\n".join(filter(None, parts))

    def to_html(self) -> str:
        facts = "".join(
            f'<tr><th style="text-align:left">{_html(name)}</th><td style="text-align:left">{_html(value)}</td></tr>'
            for name, value in self._facts
        )
        parts = [f"<table><caption><b>{_html(self._title)}</b></caption>{facts}</table>"] if self._title else []
        parts[:0] = [f'<p class="warning"><strong>Warning:</strong> {_html(caution)}</p>' for caution in self._cautions]
        parts += [block.html() for block in self._labelled]
        parts += [f"<p><small>{_html(note)}</small></p>" for note in self._notes]
        # The classes keep a notebook from typesetting what lies between two dollar signs in a name.
        return '<div class="tex2jax_ignore mathjax_ignore">\n' + "\n".join(parts) + "\n</div>"

    _repr_html_ = to_html

    def to_latex(self) -> str:
        """A `table`, which needs the booktabs package. One too long for a page is a `longtable`, and needs that too.

        Returns
        -------
        str
        """
        title, blocks, notes = as_document(self)
        lines_of_notes = sum(map(len, notes)) // 120
        long = sum(len(block.rows) + len(block.footer) + 2 for block in blocks) + lines_of_notes > _LONGEST_PAGE
        key = rf"\label{{{self._key}}}" if self._key else ""
        caption = rf"\caption{{{latex(title)}}}{key}" if title or key else ""
        width = max((block.width for block in blocks), default=0)
        lines = (
            [r"\begingroup"] if long else [r"\begin{table}[htbp]", r"\centering", caption and rf"{caption}\smallskip"]
        )
        lines.append(next((size for most, size in _SIZES if width <= most), _SMALLEST))
        for place, block in enumerate(blocks):
            # Every longtable takes a number, with a caption or without.
            lines += [r"\addtocounter{table}{-1}"] if long and (place or not caption) else []
            lines += [*block.latex(long=long, caption=caption if long and not place else ""), r"\par\medskip"]
        if notes:
            lines += [r"\noindent\begin{minipage}{\linewidth}\footnotesize", *map(latex, notes), r"\end{minipage}"]
        return "\n".join(filter(None, [*lines, r"\par\endgroup" if long else r"\end{table}"]))


def number(value: float) -> str:
    """Four decimals, or three significant digits where that shows more."""
    if math.isnan(value):
        return ""
    if value == 0 or 0.01 <= abs(value) < 1e6:
        return f"{value:.4f}"
    return f"{value:#.3g}" if 1e-4 <= abs(value) < 0.01 else f"{value:.2e}"


def _html(text: str) -> str:
    return html.escape(printable(text))


def _wrapped(text: str, indent: int) -> list[str]:
    return textwrap.wrap(printable(text), _WIDTH, subsequent_indent=" " * indent, break_on_hyphens=False)


def _width(text: str) -> int:
    """In a terminal, where a Chinese character takes two places."""
    return len(text) if text.isascii() else sum(1 + (unicodedata.east_asian_width(c) in "WF") for c in text)


def summary_rows(summary: Summary) -> Iterator[tuple[list[str], tuple[int, ...] | None]]:
    """A summary's rows, each with the places of the names among its numbers, or None if it is a heading."""
    yield [summary._title], None
    yield from ((["Warning", caution], (0, 1)) for caution in summary._cautions)
    yield from ((list(fact), (0, 1)) for fact in summary._facts)
    for block in summary._blocks:
        yield from (([], ()), (block.header, None))
        yield from ((row, block.names) for row in (*block.rows, *block.footer))
    yield from (([], ()), *(([note], (0,)) for note in summary._notes))


def as_document(summary: Summary) -> tuple[str, list[Block], list[str]]:
    """The title, the tables, and all the rest as notes beneath them."""
    notes = [f"Warning: {caution}" for caution in summary._cautions]
    notes += [f"{name}: {value}." for name, value in summary._facts]
    return summary._title, summary._labelled, notes + summary._notes


def headline(summary: Summary) -> tuple[str, tuple[str, ...]]:
    return summary._title, summary._cautions


def without_cautions(summary: Summary) -> Summary:
    """For a page that has given them already."""
    return replace(summary, _cautions=())
