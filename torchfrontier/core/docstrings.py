"""The Parameters section of a NumPy-style docstring, so that an option that models share is explained once."""

import inspect
import re

_HEADING = "Parameters\n----------\n"
_SECTION = re.compile(rf"\n\n{_HEADING}(.*?)(?=\n\n[A-Z][a-z]+\n---|\Z)", re.DOTALL)
_ENTRY = re.compile(r"^(\S[^:\n]*?) : (.*)((?:\n    .*)*)", re.MULTILINE)


def documented(owner: type) -> dict[str, tuple[str, str]]:
    """The type and the meaning of each parameter, from the nearest class whose docstring has it."""
    entries: dict[str, tuple[str, str]] = {}
    for kind in owner.__mro__:
        for section in _SECTION.findall(inspect.cleandoc(vars(kind).get("__doc__") or "")):
            for names, of_type, meaning in _ENTRY.findall(section):
                entries |= {name: (of_type, meaning) for name in names.split(", ") if name not in entries}
    return entries


def introduction(owner: type) -> str:
    """All before the first section."""
    return re.split(r"\n\n[A-Z][a-z]+\n---", inspect.cleandoc(owner.__doc__ or ""))[0]


def inherit_parameters(owner: type) -> None:
    """Complete a class's docstring with the parameters that only its bases explain."""
    if not owner.__doc__:
        return
    entries = "\n".join(f"{name} : {of_type}{meaning}" for name, (of_type, meaning) in documented(owner).items())
    first, rest = introduction(owner), _SECTION.sub("", inspect.cleandoc(owner.__doc__))
    owner.__doc__ = f"{first}\n\n{_HEADING}{entries}{rest.removeprefix(first)}"
