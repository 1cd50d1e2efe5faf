import re
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import FARMS, close

import torchfrontier as tfr

ODD = "<b>R&D_50% $x$ {a}"


@pytest.fixture
def odd(farms):
    data = farms.assign(**{ODD: farms["size"]}, region=farms["region"].replace("langan", "<i>#1\x1b[0m"))
    return tfr.fit(f"log(goutput) ~ `{ODD}`", data, entity="id", time="season", by="region", model="fe")


def test_the_summary_shows_the_estimates(farms):
    result = tfr.fit(data=farms, model="bc92", **FARMS)
    text = str(result.summary())
    for name, row in result.tidy().iterrows():
        line = next(line for line in text.splitlines() if line.startswith(f"{name} "))
        close([float(cell.rstrip("*")) for cell in line.split()[1:3]], row[["estimate", "std_error"]], 1e-4)
    assert "1,026 rows, 171 firms, balanced" in text
    assert f"{result.loglik:.3f}" in text
    assert f"{result.efficiency()['efficiency'].mean():.3f}" in text


def test_inference_follows_the_normal_for_likelihood_models(farms):
    result = tfr.fit(data=farms, **FARMS)
    close(result.pvalues, 2 * stats.norm.sf(abs(result.params / result.std_errors)))
    wald = np.transpose(stats.norm.interval(0.9, result.params, result.std_errors))
    close(result.conf_int(level=0.9)[:4], wald[:4])
    with pytest.raises(tfr.SpecificationError, match="between 0 and 1"):
        result.conf_int(level=95)


def test_changing_a_table_changes_no_result(farms):
    result = tfr.fit(data=farms, **FARMS)
    before = result.tidy(), result.efficiency()
    for table in (result.params, result.cov, result.efficiency()):
        table.iloc[0] = 0
    farms["id"] = 0
    pd.testing.assert_frame_equal(result.tidy(), before[0])
    pd.testing.assert_frame_equal(result.efficiency(), before[1])


def test_names_stay_text_in_html(odd):
    tags, parser = [], HTMLParser()
    parser.handle_starttag = lambda tag, _: tags.append(tag)
    parser.feed(odd.summary()._repr_html_())
    assert tags.count("b") == 1
    assert "i" not in tags
    assert "&lt;b&gt;R&amp;D" in odd.summary().to_html()


def test_names_stay_text_in_latex_and_on_a_terminal(odd):
    latex = odd.summary().to_latex()
    assert r"$<$b$>$R\&D\_50\% \$x\$ \{a\}" in latex
    assert r"\#1\textbackslash{}x1b{[}0m" in latex
    assert {len(re.findall(r"(?<!\\)&", line)) for line in latex.splitlines() if line.endswith(r"\\")} == {6}
    assert "\x1b" not in str(odd.summary())


def test_a_response_in_levels_is_pointed_out(farms):
    assert "logarithms" in str(tfr.fit("goutput ~ size", farms, entity="id", time="season", model="fe").summary())
