"""What is said of many groups, said once."""

import re
from collections.abc import Hashable, Iterable

from torchfrontier.core.errors import count
from torchfrontier.data.rows import plain, show

_PARTICULARS = re.compile(r'"[^"]*"|-?\d[\d.,]*(?:e[-+]\d+)?|(?<=[a-z])s\b')
_MOST_KINDS, _MOST_NAMED = 3, 5


def alike(said: Iterable[tuple[Hashable, str]]) -> list[list[tuple[Hashable, str]]]:
    """Groups with texts that differ only in their figures and names, the commonest first."""
    kinds: dict[str, list[tuple[Hashable, str]]] = {}
    for group, text in said:
        kinds.setdefault(_PARTICULARS.sub("", text), []).append((group, text))
    return sorted(kinds.values(), key=len, reverse=True)


def listed(groups: list[Hashable]) -> str:
    more = f" and {len(groups) - _MOST_NAMED:,} more" if len(groups) > _MOST_NAMED else ""
    return ", ".join(map(plain, groups[:_MOST_NAMED])) + more


def tallied(by: Hashable, said: Iterable[tuple[Hashable, str]]) -> str:
    """One example of each of the commonest kinds. Each text goes on from the name of its group."""
    kinds, sentences = alike(said), []
    for (first, text), *others in kinds[:_MOST_KINDS]:
        likewise = f" Likewise {by} {listed([group for group, _ in others])}." if others else ""
        sentences.append(f"{by} {show(first)}{text}{likewise}")
    if rest := sum(map(len, kinds[_MOST_KINDS:])):
        sentences.append(f"For {count(rest, 'other')}, see each one's .status and .message.")
    return " ".join(sentences)
