import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from support import STATES

import torchfrontier as tfr


def with_total(states, keys, name):
    return pd.concat(
        [
            states,
            states.groupby(keys)[["gsp", "pcap", "pc", "emp"]]
            .sum()
            .round()
            .reset_index()
            .assign(state=name, unemp=5.0),
        ]
    )


@pytest.mark.parametrize("by", [None, "region"])
def test_a_firm_that_is_the_sum_of_the_others_is_pointed_out(states, by):
    data = with_total(states, ["year", by] if by else ["year"], "Nation")
    with pytest.warns(tfr.FrontierWarning, match='state "Nation" is the sum of the others in gsp'):
        tfr.fit(data=data, model="fe", by=by, **STATES)


def test_a_total_in_a_cross_section_is_pointed_out(states):
    data = with_total(states, ["year"], "US").query("year == 1980")
    with pytest.warns(tfr.FrontierWarning, match='"US" is the sum'):
        tfr.dea(data, entity="state", inputs="emp", outputs="gsp")


@pytest.mark.parametrize("form", ["{}²", "{} *", "†{}", "{} (a)", "{}[1]", "{} 1)", "{}1", "{}ᵇ"])
def test_a_footnote_on_a_name_is_pointed_out(states, form):
    states.loc[[0, 20], "state"] = [form.format(name) for name in states["state"][[0, 20]]]
    with pytest.warns(tfr.FrontierWarning, match="differ only in spelling") as caught:
        tfr.fit(data=states, model="fe", **STATES)
    assert all(f'"{form.format(name)}"' in str(caught[0].message) for name in ("ALABAMA", "ARIZONA"))


@pytest.mark.parametrize("model", ["kalman", "css", "kss", "bc92"])
def test_a_cross_section_leads_to_sfa(states, model):
    with pytest.raises(tfr.DataError, match="model='sfa'") as caught:
        tfr.fit("log(gsp) ~ log(emp)", states.query("year == 1980"), entity="state", model=model)
    assert " fe" not in str(caught.value)


@pytest.mark.parametrize("kind", [pl.from_pandas, pa.Table.from_pandas, pa.RecordBatch.from_pandas])
def test_polars_and_arrow_tables_serve_as_data_frames(farms, kind, tmp_path):
    farms.loc[3, "size"] = np.nan
    farms["season"] = pd.to_datetime((farms["season"] + 2000).astype(str)).dt.date
    other, keys = kind(farms), {"entity": "id", "time": "season"}
    if isinstance(other, pl.DataFrame):
        other = other.cast({"status": pl.Categorical, "goutput": pl.Decimal(12, 2)})
    fits = [tfr.fit("log(goutput) ~ log(size) + status", data, model="fe", **keys) for data in (farms, other)]
    pd.testing.assert_series_equal(fits[0].params, fits[1].params)
    scores = [tfr.dea(data[:30], inputs="seed", outputs="goutput", **keys)["efficiency"] for data in (farms, other)]
    pd.testing.assert_series_equal(*scores)
    tfr.write(other, tmp_path / "farms.csv")
    assert tfr.read(tmp_path / "farms.csv")["goutput"].equals(farms["goutput"])


def test_a_lazy_table_must_be_collected(states):
    with pytest.raises(tfr.DataError, match=r"collect\(\)"):
        tfr.fit(data=pl.from_pandas(states).lazy(), **STATES)
