"""A summary's content, and its forms as text, HTML and LaTeX. Names from the data stay text in each."""

import html
import math
import re
import textwrap
import unicodedata
from dataclasses import dataclass

_WIDTH = 100
_LATEX = {
    **{character: "\\" + character for character in "&%$#_{}"},
    **{character: "{" + character + "}" for character in "[]*"},  # which would be read as options after a line break
    "\\": r"\textbackslash{}",
    "~": r"$\sim$",
    "^": r"\textasciicircum{}",
    "<": r"$<$",
    ">": r"$>$",
    "|": r"$|$",
    "×": r"$\times$",
    "`": r"\textasciigrave{}",
}
_NUMBER = re.compile(r"(\(?)([-<]?\d[\d,]*\.?\d*)(?:e([-+]\d+))?(\)?)(\**) *")


@dataclass(frozen=True)
class Block:
    """A table whose first column holds names and whose others hold formatted numbers."""

    header: list[str]
    rows: list[list[str]]
    footer: tuple[list[str], ...] = ()


@dataclass(frozen=True, repr=False)
class Summary:
    """Prints as text, renders as HTML in a notebook, and converts with `to_latex` and `to_html`."""

    _title: str
    _facts: list[tuple[str, str]]
    _blocks: list[Block]
    _notes: list[str]

    def __str__(self) -> str:
        tables = [_text_table(block) for block in self._blocks]
        width = max([len(self._title), 60, *(len(table[1]) for table in tables)])
        indent = max(len(name) for name, _ in self._facts) + 2
        lines = [_printable(self._title), "=" * width]
        for name, value in self._facts:
            lines += _wrapped(name.ljust(indent) + value, indent)
        for table in tables:
            lines += ["", *table]
        lines += ["=" * width, *(line for note in self._notes for line in _wrapped(note, 2))]
        return "\n".join(lines)

    __repr__ = __str__

    def to_html(self) -> str:
        def row(cells: list[str], tag: str = "td", style: str = "") -> str:
            sides = ["left", *["right"] * (len(cells) - 1)]
            return "<tr>" + "".join(
                f'<{tag} style="text-align:{side};{style}">{html.escape(cell)}</{tag}>'
                for side, cell in zip(sides, cells, strict=True)
            ) + "</tr>"  # fmt: skip

        facts = "".join(
            f'<tr><th style="text-align:left">{html.escape(name)}</th>'
            f'<td style="text-align:left">{html.escape(value)}</td></tr>'
            for name, value in self._facts
        )
        parts = [f"<table><caption><b>{html.escape(self._title)}</b></caption>{facts}</table>"]
        for block in self._blocks:
            body = "".join(map(row, block.rows))
            footer = "".join(
                row(cells, style="" if n else "border-top:1px solid") for n, cells in enumerate(block.footer)
            )
            parts.append(f"<table><thead>{row(block.header, 'th')}</thead><tbody>{body}{footer}</tbody></table>")
        parts += [f"<p><small>{html.escape(note)}</small></p>" for note in self._notes]
        # The classes keep a notebook from typesetting what lies between two dollar signs in a name.
        return '<div class="tex2jax_ignore mathjax_ignore">\n' + "\n".join(parts) + "\n</div>"

    _repr_html_ = to_html

    def to_latex(self) -> str:
        """A `table` environment. It needs the booktabs package."""

        def row(cells: list[str]) -> str:
            return " & ".join([_latex(cells[0]), *map(_latex_number, cells[1:])]) + r" \\"

        lines = [r"\begin{table}[htbp]", r"\centering", rf"\caption{{{_latex(self._title)}}}"]
        for block in self._blocks:
            lines += [rf"\begin{{tabular}}{{l{'r' * (len(block.header) - 1)}}}", r"\toprule"]
            lines += [" & ".join(map(_latex, block.header)) + r" \\", r"\midrule", *map(row, block.rows)]
            lines += [r"\midrule", *map(row, list(block.footer))] if block.footer else []
            lines += [r"\bottomrule", r"\end{tabular}", r"\par\medskip"]
        notes = [f"{name}: {value}." for name, value in self._facts] + self._notes
        lines += [r"\begin{minipage}{\linewidth}\footnotesize", *map(_latex, notes), r"\end{minipage}", r"\end{table}"]
        return "\n".join(lines)


def number(value: float) -> str:
    """Four decimals, or three significant digits where that shows more."""
    if math.isnan(value):
        return ""
    if value == 0 or 0.01 <= abs(value) < 1e6:
        return f"{value:.4f}"
    return f"{value:#.3g}" if 1e-4 <= abs(value) < 0.01 else f"{value:.2e}"


def _printable(text: str) -> str:
    """Control characters spelled out, so that a name cannot break a line or steer a terminal."""
    return "".join(repr(c)[1:-1] if unicodedata.category(c) == "Cc" else c for c in text)


def _wrapped(text: str, indent: int) -> list[str]:
    return textwrap.wrap(_printable(text), _WIDTH, subsequent_indent=" " * indent, break_on_hyphens=False)


def _text_table(block: Block) -> list[str]:
    rows = [[_printable(cell) for cell in row] for row in (block.header, *block.rows, *block.footer)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    header, *lines = (
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip() for row in rows
    )
    rule = "-" * (sum(widths) + 2 * len(widths) - 2)
    body, footer = lines[: len(block.rows)], lines[len(block.rows) :]
    return [header, rule, *body, *([rule, *footer] if footer else [])]


def _latex(text: str) -> str:
    return "".join(_LATEX.get(character, character) for character in _printable(text))


def _latex_number(cell: str) -> str:
    """A number in math mode, for its minus sign, its exponent and its stars."""
    match = _NUMBER.fullmatch(cell)
    if not match:
        return _latex(cell.strip())
    opening, digits, exponent, closing, stars = match.groups()
    power = rf"\times 10^{{{int(exponent)}}}" if exponent else ""
    marks = rf"\rlap{{$^{{{stars}}}$}}" if stars else ""
    return f"${opening}{digits.replace(',', '{,}').replace('<', '{<}')}{power}{closing}${marks}"
