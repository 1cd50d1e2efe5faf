"""Text as text: in a terminal, in Markdown and in LaTeX."""

import re
import unicodedata

_GREEK = {
    letter: unicodedata.name(letter).split()[-1].lower().replace("lamda", "lambda")
    for letter in "αβγδεζηθικλμνξπρστυφχψω"
}
_GREEK |= {letter: _GREEK[letter.lower()].title() for letter in "ΓΔΘΛΞΠΣΦΨΩ"}
_LATEX = {
    **{character: "\\" + character for character in "&%$#_{}"},
    **{character: "{" + character + "}" for character in "[]*"},  # which would be read as options after a line break
    **{character: f"${character}$" for character in "<>|"},
    **{letter: f"$\\{name}$" for letter, name in _GREEK.items()},
    **{sign: f"$_{digit}$" for digit, sign in enumerate("₀₁₂₃₄₅₆₇₈₉")},
    **{sign: f"$\\{name}$" for sign, name in zip("~×≤≥∞", ("sim", "times", "leq", "geq", "infty"), strict=True)},
    **{sign: f"$^{digit}$" for digit, sign in enumerate("⁰¹²³⁴⁵⁶⁷⁸⁹")},
    **{sign: f"$_{letter}$" for sign, letter in zip("ᵤᵥ", "uv", strict=True)},
    "½": r"$\frac{1}{2}$",
    "−": "$-$",
    "′": "$'$",
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "`": r"\textasciigrave{}",
}
_NUMBER = re.compile(r"(\(?)([-<]?\d[\d,]*\.?\d*)(?:e([-+]\d+))?(\)?)(\**) *")
_MARKDOWN = re.compile(r"[\\`*\[\]|~$#@]|(?<![^\W_])_|_(?![^\W_])|(?<=www)\.|:(?=//)", re.IGNORECASE)


def printable(text: str) -> str:
    """Control characters spelled out, so that a name cannot break a line, reverse it or steer a terminal."""
    if text.isprintable():
        return text
    hidden = (unicodedata.category(c) in ("Cc", "Cs", "Zl", "Zp") or c in "\u202d\u202e\ufffe\uffff" for c in text)
    return "".join(repr(c)[1:-1] if spelled else c for c, spelled in zip(text, hidden, strict=True))


def markdown(text: str) -> str:
    escaped = _MARKDOWN.sub(r"\\\g<0>", printable(text))
    return escaped.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")


def latex(text: str) -> str:
    """Two hyphens would be joined into a dash."""
    return re.sub("-(?=-)", "-{}", "".join(_LATEX.get(character, character) for character in printable(text)))


def latex_number(cell: str) -> str:
    """A number in math mode, for its minus sign, its exponent and its stars."""
    match = _NUMBER.fullmatch(cell)
    if not match:
        return latex(cell.strip())
    opening, digits, exponent, closing, stars = match.groups()
    power = rf"\times 10^{{{int(exponent)}}}" if exponent else ""
    marks = rf"\rlap{{$^{{{stars}}}$}}" if stars else ""
    return f"${opening}{digits.replace(',', '{,}').replace('<', '{<}')}{power}{closing}${marks}"
