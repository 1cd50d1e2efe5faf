"""Results to save, and everything that a result can be asked, for comparing one with its copy."""

import inspect
import warnings

import pandas as pd
from support import case_of, draw_for, frame

import torchfrontier as tfr
from torchfrontier.models.registry import MODELS

KEYS = {"entity": "firm", "time": "year"}
SMALL = {name: case_of(name).quick for name in MODELS} | {"bayes_spline": {"chains": 2, "draws": 40}}
PLANTS = {
    "variable_cost": "cost",
    "input_prices": ["price_1", "price_2"],
    "shares": "share_1",
    "depreciation": 0.08,
    "interest": 0.05,
    "entity": "plant",
    "time": "year",
    **{name: name for name in ("output", "capital", "investment")},
}


def fitted(model, firms=24, periods=8, **options):
    data = frame(draw_for(model, 1, firms, periods, missing=0.05))
    data = data.assign(z=data["x0"].abs() + data["firm"] % 3, w=data["x1"] + data.index % 3)
    with warnings.catch_warnings(action="ignore", category=tfr.FrontierWarning):
        return tfr.fit("y ~ x0 + x1", data, model=model, **KEYS, **SMALL.get(model, {}) | options)


def answers(result):
    """Each public property, and what each method gives that needs no argument. A refusal is an answer too."""
    found = {"class": type(result).__name__}
    for name, attribute in inspect.getmembers(type(result)):
        if name.startswith(("_", "plot")) or name in ("bootstrap", "items", "keys", "values"):
            continue
        needs = inspect.signature(attribute).parameters.values() if inspect.isfunction(attribute) else None
        if needs is not None and sum(parameter.default is parameter.empty for parameter in needs) > 1:
            continue
        try:
            with warnings.catch_warnings(action="ignore", category=tfr.FrontierWarning):
                value = getattr(result, name) if needs is None else getattr(result, name)()
        except tfr.FrontierError as error:
            value = error
        found[name] = value if isinstance(value, pd.DataFrame | pd.Series) else repr(value)
    return found


def assert_same(copy, original, tolerance=0.0):
    found, expected = answers(copy), answers(original)
    assert list(found) == list(expected)
    for name, value in expected.items():
        if isinstance(value, str):
            assert found[name] == value or (tolerance and name == "tests"), name
        else:
            tables = map(pd.DataFrame, (found[name], value))
            pd.testing.assert_frame_equal(*tables, rtol=tolerance, atol=tolerance, obj=name)
