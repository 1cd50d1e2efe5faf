"""Every public function and class explains its parameters and what it returns, and has an example that runs."""

import dataclasses
import doctest
import inspect
import re

import pytest

import torchfrontier as tfr

MODULES = {"": tfr, "models.": tfr.models, "nn.": tfr.nn, "datasets.": tfr.datasets, "extend.": tfr.extend}
PUBLIC = {
    prefix + name: value
    for prefix, module in MODULES.items()
    for name in module.__all__
    if inspect.isclass(value := getattr(module, name)) or inspect.isfunction(value)
}


def explained(value):
    entries = re.findall(r"(?m)^(\S[^:\n]*?) : .+\n    \S", inspect.getdoc(value))
    return {name.lstrip("*") for entry in entries for name in entry.split(", ")}


@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_prints_what_it_shows(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(PUBLIC[name]), {}, name, None, None)
    report = []
    outcome = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example, out=report.append)
    assert outcome.attempted and not outcome.failed, "".join(report)


@pytest.mark.parametrize("name", [name for name, value in PUBLIC.items() if inspect.isfunction(value)])
def test_a_function_explains_its_parameters_and_what_it_returns(name):
    function = PUBLIC[name]
    assert set(inspect.signature(function).parameters) <= explained(function)
    assert "Returns\n-------" in inspect.getdoc(function)


@pytest.mark.parametrize("name", [name for name in PUBLIC if name.startswith("models.")])
def test_a_model_explains_every_option(name):
    assert {option.name for option in dataclasses.fields(PUBLIC[name])} == explained(PUBLIC[name])
