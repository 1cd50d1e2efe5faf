"""The public interface is what public.txt lists. `python tests/test_public.py` prints it, for adding to that file."""

import dataclasses
import inspect
import re
from pathlib import Path

import torchfrontier as tfr
from torchfrontier.cli import main
from torchfrontier.core.forecasting.density import MixesFrontiers
from torchfrontier.core.forecasting.extension import Carries
from torchfrontier.core.forecasting.normal import HasOutlook
from torchfrontier.models.registry import MODELS
from torchfrontier.results.families.cost_system.results import CostSystemBatch, CostSystemResults
from torchfrontier.results.families.registry import RESULTS
from torchfrontier.results.families.structural.results import StructuralBatch, StructuralResults
from torchfrontier.results.grouped_bootstrap import GroupedBootstrap
from torchfrontier.results.metafrontier import MetafrontierBootstrap
from torchfrontier.results.output.summary import Summary


def arguments(function):
    """Their order, kinds and defaults, which calls depend on."""
    signature = inspect.signature(function)
    bare = [each.replace(annotation=each.empty) for each in signature.parameters.values() if each.name != "self"]
    return re.sub(" at 0x[0-9a-f]+", "", str(signature.replace(parameters=bare, return_annotation=signature.empty)))


def members(kind, listed):
    """Those of our own that no other listed class gives it, or declares for models to implement."""
    inherited = {base for other in listed if other is not kind and issubclass(kind, other) for base in other.__mro__}
    ours = [base for base in kind.__mro__ if base.__module__.startswith("torchfrontier") and base not in inherited]
    names = {name for base in ours for name in (*vars(base), *inspect.get_annotations(base))}
    if issubclass(kind, tfr.Estimator) and kind is not tfr.Estimator:
        protocols = [other for other in listed if other is tfr.Estimator or getattr(other, "_is_protocol", False)]
        protocols += [other for other in listed if other is tfr.extend.LikelihoodEstimator and other is not kind]
        protocols += [HasOutlook, Carries, MixesFrontiers]  # between our own models and forecasts
        names -= {name for other in protocols for name in dir(other)}
    for name in sorted(name for name in names if not name.startswith("_")):
        member = inspect.getattr_static(kind, name, None)
        if isinstance(member, classmethod | staticmethod) or inspect.isfunction(member):
            yield name + arguments(getattr(kind, name))
        elif not (dataclasses.is_dataclass(kind) and name in kind.__dataclass_fields__):
            yield name


def interface(*, inherited=False):
    """A class that users get but cannot import is in angle brackets."""
    modules = {"": tfr, "models.": tfr.models, "nn.": tfr.nn, "datasets.": tfr.datasets, "extend.": tfr.extend}
    named = {prefix + name: getattr(module, name) for prefix, module in modules.items() for name in module.__all__}
    returned = {
        *RESULTS.values(),
        StructuralResults,
        StructuralBatch,
        CostSystemResults,
        CostSystemBatch,
        Summary,
        GroupedBootstrap,
        MetafrontierBootstrap,
        *(m().info.fit_type or tfr.Fit for m in MODELS.values()),
    }
    named |= {f"<{kind.__name__}>": kind for kind in returned if kind not in named.values()}
    del named["extend.Estimator"]  # listed as Estimator
    classes = [value for value in named.values() if inspect.isclass(value)]
    for name, value in sorted(named.items()):
        built = name.startswith(("models.", "nn.", "extend.")) or name in (
            "Draw",
            "Estimator",
            "Panel",
            "Random",
            "Technology",
        )
        yield name + (arguments(value) if inspect.isfunction(value) or built else "")
        if inspect.isclass(value):
            yield from (f"{name}.{member}" for member in members(value, [] if inherited else classes))
    for name, command in sorted(main.commands.items()):
        yield from (f"torchfrontier {name} {' '.join(flag.opts + flag.secondary_opts)}" for flag in command.params)


def extends(line, released):
    """Whether a signature is a released one with more arguments, each with a default, that move none of its own."""
    (name, _, now), (old_name, _, then) = line.partition("("), released.partition("(")
    now, then = (re.split(r", (?=[\w*/]+(?:=|,|$))", text.removesuffix(")")) for text in (now, then))
    added = [argument for argument in now if argument not in then and argument != "*"]
    appended = now[len(then) :] if "*" not in now else []
    keywords = all("=" in new and (new in appended or "*" in now[: now.index(new)]) for new in added)
    if "*" in now and "*" not in then:
        then = [*filter(None, then), "*"]
    return name == old_name and keywords and [argument for argument in now if argument in then] == then


def test_no_name_is_lost_and_none_is_public_by_accident():
    lines, listed = set(interface()), set(Path(__file__).with_name("public.txt").read_text().splitlines())
    assert lines <= listed
    lines |= set(interface(inherited=True))
    assert not [released for released in listed - lines if not any(extends(line, released) for line in lines)]


def test_a_signature_may_only_gain_keywords():
    assert extends("f(a, *, b=1, c=2, d=(1, 2))", "f(a, *, b=1, d=(1, 2))")
    assert extends("f(a, *, b=1)", "f(a)") and not extends("f(a, *, b=1)", "f(a, b=1)")
    assert extends("f(a, b=1)", "f(a)") and not extends("f(b=1, a)", "f(a)") and not extends("f(a, b)", "f(a)")
    for changed in ("f(a, *, b=2)", "f(a, c=1, *, b=1)", "f(a, *, b=1, c)", "f(a)", "g(a, *, b=1)"):
        assert not extends(changed, "f(a, *, b=1)")


if __name__ == "__main__":
    print("\n".join(interface()))
