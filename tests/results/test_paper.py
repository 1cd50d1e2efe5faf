import re
import sys

import numpy as np
import pandas as pd
import pytest
from support import close

import torchfrontier as tfr
from torchfrontier.results.output.term_labels import term_label

KEYS = {"entity": "id", "time": "season"}


@pytest.fixture(scope="module")
def fits():
    technology = tfr.Technology(outputs="goutput", inputs=["size", "totlabor"], controls=["varieties"])
    return {model: tfr.fit(technology, tfr.datasets.load("rice_farms"), model=model, **KEYS) for model in ("fe", "re")}


def rows(summary):
    """Of the tables in its Markdown, by their first cell. Errors are under "se" and their row's name."""
    table, last = {}, ""
    for line in summary.to_markdown().replace("\\", "").splitlines():
        if line.startswith("|") and ":--" not in line:
            name, *cells = (cell.strip() for cell in line.strip("|").split("|"))
            table[name or f"se {last}"], last = cells, name
    return table


def named(summary):
    return [name for name in rows(summary) if not name.startswith("se ")]


@pytest.mark.parametrize(
    ("term", "label"),
    [
        ("I(0.5 * log(x5 / x6) ** 2)", "½ ln(x5/x6)²"),
        ("I(0.5 * log(k) ** 2)", "½ (ln capital)²"),
        ("t:log(`a: b` / k)", "t × ln(a: b/capital)"),
        ("C(k)[T.a:b]", "capital = a:b"),
        ("I(k == 0)", "capital = 0"),
        ("mean:log(k)", "Mean of ln capital"),
        ("sqrt(x + 1)", "sqrt(x + 1)"),
    ],
)
def test_terms_read_as_they_are_written_by_hand(term, label):
    assert term_label(term, {"k": "capital"}) == label


def test_the_cells_are_the_fits_own_numbers(fits):
    table = rows(tfr.paper_table(fits, digits=5, stars=[1e-30, 0.5], rename={"size": "land"}))
    for place, fit in enumerate(fits.values()):
        estimate, error, pvalue = fit.tidy().loc["log(size):log(totlabor)", ["estimate", "std_error", "pvalue"]]
        assert table["ln land × ln totlabor"][place] == f"{estimate:.5f}" + "*" * int(pvalue < 0.5)
        assert table["se ln land × ln totlabor"][place] == f"({error:.5f})"
        assert table["ln land"][place].endswith("**")
        # At the geometric mean, by which the data are divided, returns to scale are the first-order slopes' sum.
        close(float(table["Returns to scale"][place]), fit.params[["log(size)", "log(totlabor)"]].sum(), 1e-5)


def test_rows_are_kept_dropped_ordered_and_renamed(fits):
    table = tfr.paper_table(
        fits,
        keep=["ln size", "I(0.5 * log(size) ** 2)", "varieties*", "Returns to scale"],
        drop=["varieties = trad", "Observations"],
        order="Returns*",
        rename={"I(0.5 * log(size) ** 2)": "Curvature", "fe": "(1)", "R²": "Fit"},
        statistics=["R²", "Observations"],
        stars=False,
        title="",
        notes="Our own.",
    )
    assert named(table) == ["Returns to scale", "ln size", "Curvature", "varieties = mixed", "Fit"]
    assert rows(table)["se "] == ["(1)", "re"]
    assert "*" not in str(table) and str(table).endswith("Our own.") and "caption" not in table.to_latex()
    assert named(tfr.paper_table(fits, transpose=True)) == ["fe", "re"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"keep": "log(sise)"}, r"Did you mean 'log\(size\)'"),
        ({"rename": {"sise": "land"}}, "In rename"),
        ({"digits": -1}, "digits"),
        ({"stars": [5]}, "p-values"),
        ({"label": r"a}\input{b"}, "label may hold"),
    ],
)
def test_a_mistake_is_named(fits, arguments, message):
    with pytest.raises(tfr.SpecificationError, match=message):
        tfr.paper_table(fits, **arguments)


def test_a_fit_that_did_not_converge_always_says_so(farms):
    with pytest.warns(tfr.FrontierWarning):
        stopped = tfr.fit("log(goutput) ~ log(size)", farms, model="bc92", max_iterations=1, **KEYS)
    assert rows(tfr.paper_table(stopped, statistics=[], cautions=False))["Status"] == [str(stopped.status)]


def test_a_comparison_has_elasticities_and_no_long_formula(fits, farms):
    comparison = tfr.compare(fits)
    close(comparison.elasticities.loc["size"], [fit.params["log(size)"] for fit in fits.values()])
    assert {"Elasticity: size", "Returns to scale", "½ (ln size)²"} <= set(rows(comparison.summary()))
    assert "0.5 " not in comparison.summary().to_latex() and str(comparison).count("translog") == 1
    formula = "log(goutput) ~ " + " + ".join(f"I(log(size) * (season == {n}) * log(totlabor))" for n in range(1, 7))
    long = tfr.compare([tfr.fit(formula, farms, model=model, **KEYS) for model in ("fe", "re")])
    assert str(long).count("season == 3") == 1 and "the table's 6 terms" in str(long)


def test_word_needs_its_extra(fits, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "docx", None)
    with pytest.raises(tfr.FrontierError, match=r"torchfrontier\[word\]"):
        tfr.write(fits["fe"].summary(), tmp_path / "t.docx")


@pytest.mark.parametrize("groups", [10, 80])
def test_many_groups_are_one_table_and_one_warning(groups):
    rng, (group, firm, year) = np.random.default_rng(0), np.indices((groups, 6, 4)).reshape(3, -1)
    x = np.where(group % 3, rng.normal(size=len(group)), 1.0)
    data = pd.DataFrame({"group": group, "firm": firm, "year": year, "x": x, "y": x + rng.normal(0, 0.1, len(x))})
    with pytest.warns(tfr.FrontierWarning) as caught:
        results = tfr.fit("y ~ x", data, entity="firm", time="year", by="group", model="fe")
    assert len(caught) == 1 and str(caught[0].message).count("x is constant") == 1
    summary, slopes = results.summary(), results.params["x"]
    assert len(str(summary).splitlines()) < 45 and str(summary).count("Warning") == 1
    assert summary.to_latex().count(r"\toprule") == 1
    if groups == 10:
        close([float(rows(summary)[str(g)][0].rstrip("*")) for g in slopes.dropna().index], slopes.dropna(), 1e-4)
    else:
        close(list(map(float, rows(summary)["x"][:7])), slopes.describe().iloc[1:], 1e-4)
        medians = re.search(r"(?m)^x +(\S+)", str(tfr.compare(results, results)))
        close(float(medians[1]), slopes.median(), 1e-4)
