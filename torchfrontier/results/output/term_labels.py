"""A formula's terms as a reader would write them: ½ ln(x5/x6)² for I(0.5 * log(x5 / x6) ** 2)."""

import re
from collections.abc import Mapping

_QUOTED = r"`[^`]*`"
_NAME = rf"(?:{_QUOTED}|[^\W\d][\w.]*)"
_FACTOR = re.compile(rf"(?:{_QUOTED}|\"[^\"]*\"|'[^']*'|\[[^]]*\]|[^:])+")
_POWER = re.compile(rf"I\((0\.5 \* )?({_NAME}|log\([^()]*\)) \*\* ([23])\)")
_LOGARITHM = re.compile(rf"log\(({_NAME}(?: / {_NAME})*)\)")
_CATEGORY = re.compile(r"(?:C\((.*?)\)|(.*?))\[(?:T\.)?(.*)\]", re.DOTALL)
_EQUALITY = re.compile(rf"I\(({_NAME}) == (.*)\)")


def term_label(term: str, variables: Mapping[str, str]) -> str:
    """variables: other names for columns. What is not recognised stays as it is written."""
    if term.startswith("mean:"):
        return f"Mean of {term_label(term.removeprefix('mean:'), variables)}"
    return " × ".join(_factor(factor, variables) for factor in _FACTOR.findall(term))


def variables_of(term: str) -> set[str]:
    return {term, *(name.strip("`") for name in re.findall(rf"{_NAME}(?![\w.(])", term))}


def _factor(text: str, variables: Mapping[str, str]) -> str:
    if match := _POWER.fullmatch(text):
        base = _factor(match[2], variables)
        base = f"({base})" if " " in base and not base.startswith("ln(") else base
        return ("½ " if match[1] else "") + base + ("²" if match[3] == "2" else "³")
    if match := _LOGARITHM.fullmatch(text):
        names = [_factor(name, variables) for name in re.findall(_NAME, match[1])]
        return f"ln {names[0]}" if len(names) == 1 and " " not in names[0] else f"ln({'/'.join(names)})"
    if match := _EQUALITY.fullmatch(text):
        return f"{_factor(match[1], variables)} = {match[2]}"
    if match := _CATEGORY.fullmatch(text):
        return f"{_factor(match[1] or match[2], variables)} = {match[3]}"
    name = text.strip("`") if re.fullmatch(_QUOTED, text) else text
    return variables.get(name, name)
