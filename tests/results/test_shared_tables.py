"""Groups and the structural model have the tables that one frontier has."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import FARMS, close, draw, frame

import torchfrontier as tfr

KEYS = {"entity": "firm", "time": "year"}


def test_groups_give_the_figures_of_separate_fits(farms):
    grouped = tfr.fit(data=farms, **FARMS, model="re", by="region")
    bootstrap = grouped.bootstrap(20)
    for region, rows in farms.groupby("region"):
        alone = tfr.fit(data=rows, **FARMS, model="re")
        for name in ("loglik", "nobs", "aic", "bic", "converged"):
            close(float(getattr(grouped, name)[region]), float(getattr(alone, name)))
        close(grouped.tests["hausman"].loc[region, "pvalue"], alone.tests["hausman"].pvalue)
        close(bootstrap.tidy().loc[region], alone.bootstrap(20).tidy())
        close(bootstrap.std_errors.loc[region], bootstrap[region].std_errors)
    assert bootstrap.efficiency().index.equals(farms.index)


def test_a_group_that_failed_is_in_the_figures_and_not_in_the_bootstrap():
    data = frame(draw(1)[0]).assign(group=lambda table: np.where(table.index < 2, "few", "rest"))
    with pytest.warns(tfr.FrontierWarning, match="Check 1 of 2"):
        grouped = tfr.fit("y ~ x0 + x1", data, **KEYS, model="fe", by="group")
    assert grouped.converged.to_dict() == {"few": False, "rest": True}
    assert grouped.tests["slopes"]["pvalue"].isna().tolist() == grouped.loglik.isna().tolist() == [True, False]
    assert list(grouped.bootstrap(5)) == ["rest"]


def test_the_structural_model_has_the_usual_tables():
    columns = {name: name for name in ("output", "capital", "investment")}
    result = tfr.fit_structural(
        tfr.simulate_plants(n_firms=400),
        **columns
        | {"entity": "plant", "time": "year", "variable_cost": "cost", "depreciation": 0.08, "interest": 0.05},
        input_prices=["price_1", "price_2"],
        shares=["share_1"],
    )
    params, errors = result.params, result.std_errors
    close(result.pvalues, 2 * stats.norm.sf(abs(params / errors)))
    close(result.conf_int(level=0.9), pd.concat([params - 1.6448536 * errors, params + 1.6448536 * errors], axis=1))
    test = result.wald_test("log(output) = 1")
    close(test.statistic, ((params["log(output)"] - 1) / errors["log(output)"]) ** 2)
    assert all(note.text in " ".join(str(result.summary()).split()) for note in result.notes)


def test_notes_hold_the_message_the_warnings_and_the_rest_of_the_summary():
    with pytest.warns(tfr.FrontierWarning) as caught:
        result = tfr.fit("y ~ x0 + x1", frame(draw(1)[0]), **KEYS, model="ags", method="nlgls")
    warnings = [note.text for note in result.notes if note.level == "warning"]
    assert " ".join(warnings) == str(caught[0].message) == result.message
    assert len(result.notes) > len(warnings)
    assert all(note.text in " ".join(str(result.summary()).split()) for note in result.notes)


def test_a_fit_of_a_table_starts_from_an_earlier_one():
    data = frame(draw(1, 60)[0])
    earlier = tfr.fit("y ~ x0 + x1", data[data["firm"] > 2], **KEYS, model="bc92")
    cold, warm = (tfr.fit("y ~ x0 + x1", data, **KEYS, model="bc92", start=start) for start in (None, earlier))
    close(warm.params, cold.params, 1e-6)
    assert warm.member.fit.iterations < cold.member.fit.iterations
    with pytest.raises(tfr.SpecificationError, match="same model, options and terms"):
        tfr.fit("y ~ x0", data, **KEYS, model="bc92", start=earlier)


def test_one_x_serves_a_batch_of_y():
    panel = draw(missing=0.1)[0]
    copies = tfr.Panel(panel.y, panel.x[[0, 0, 0]], panel.mask[[0, 0, 0]])
    for x, mask in ((panel.x[:1], panel.mask[:1]), (panel.x[0], panel.mask[0])):
        shared = tfr.Panel(panel.y, x, mask)
        assert shared.x.data_ptr() == panel.x.data_ptr()
        close(tfr.estimator("kalman").fit(shared).params, tfr.estimator("kalman").fit(copies).params)
