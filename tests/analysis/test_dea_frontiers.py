"""Which rows span a frontier: a reference table, earlier periods, or all. And the Malmquist index on each."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from enveloped import ROLES, X, Y, farrell, firms
from support import close

import torchfrontier as tfr

PANEL = ROLES | {"time": "year"}


@pytest.fixture
def data():
    """Unbalanced, and in no order."""
    return firms(7, years=3).drop([1, 10, 20]).sample(frac=1, random_state=0)


def scored(data, rivals_of, rts="crs"):
    return [
        farrell(row[X + Y].to_numpy(float), rivals_of(row)[X + Y].to_numpy(), rts, "output")
        for _, row in data.iterrows()
    ]


def test_pooled_and_sequential_frontiers(data):
    close(tfr.dea(data, **PANEL, frontier="pooled")["efficiency"], scored(data, lambda _: data))
    result = tfr.fit_dea(data, **PANEL, frontier="sequential", slacks=True)
    close(result.efficiency()["efficiency"], scored(data, lambda row: data[data["year"] <= row["year"]]))
    peers = result.peers()
    assert (peers["peer_year"] <= peers["year"]).all() and (peers["peer_year"] < peers["year"]).any()
    outputs = data.set_index(["firm", "year"]).loc[pd.MultiIndex.from_frame(peers[["peer", "peer_year"]]), "y0"]
    made = (peers["weight"] * outputs.to_numpy()).groupby([peers["firm"], peers["year"]], sort=False).sum()
    close(made, result.efficiency()["target:y0"])


def test_super_efficiency_leaves_out_all_of_a_firms_rows_whatever_type_its_name_has(data):
    expected = scored(data, lambda row: data[data["firm"] != row["firm"]])
    for reference in (None, data.astype({"firm": str})):
        found = tfr.dea(data, **PANEL, frontier="pooled", super_efficiency=True, reference=reference)
        close(found["efficiency"], expected)


@pytest.mark.parametrize("frontier", ["period", "sequential", "pooled"])
def test_the_data_as_their_own_reference_change_nothing(data, frontier):
    data, options = data.assign(side=data["firm"] % 2), PANEL | {"by": "side", "frontier": frontier, "rts": "vrs"}
    expected = tfr.dea(data, **options)
    for reference in (data[::-1], data.set_index(["firm", "year"])):
        close(tfr.dea(data, **options, reference=reference).drop(columns="feasible"), expected)


def test_a_reference_of_one_period_or_without_keys_serves_every_row(data):
    base = data[data["year"] == 2000]
    expected = scored(data, lambda _: base)
    assert max(expected) > 1
    for reference in (base, base.assign(year="the base"), base[X + Y], pa.table(base)):
        close(tfr.dea(data, **PANEL, reference=reference)["efficiency"], expected)
    assert set(tfr.dea_peers(data, **PANEL, reference=base[X + Y])["peer"]) <= set(base.index)
    close(tfr.dea(base, **ROLES, reference=data)["efficiency"], scored(base, lambda _: data))


def test_what_a_reference_lacks_is_named(data):
    with pytest.raises(tfr.DataError, match=r"no rows for the period of 6 rows .*year 2000.*frontier='pooled'"):
        tfr.dea(data, **PANEL, reference=data[data["year"] > 2000])
    with pytest.raises(tfr.DataError, match="no rows for the side of"):
        tfr.dea(data.assign(side="a"), **PANEL, by="side", reference=data.assign(side="b"))
    with pytest.warns(tfr.FrontierWarning, match=r"1 row \(firm 0, year 2000\) of the reference with a missing value"):
        tfr.dea(data, **PANEL, reference=data.assign(x0=data["x0"].mask(data.index == 0)))


@pytest.mark.parametrize("orientation", ["input", "output"])
def test_the_malmquist_index_in_three_parts(data, orientation):
    index = tfr.malmquist(data, **PANEL, orientation=orientation, decompose=True)
    scores = tfr.dea(data, **PANEL, orientation=orientation, rts="vrs").set_index(["firm", "year"])
    now, before = (scores.loc[zip(index["firm"], index["year"] - lag, strict=True)].to_numpy() for lag in (0, 1))
    parts = index[["pure_efficiency_change", "scale_efficiency_change"]]
    close(parts, now / before)
    close(parts.prod(axis=1) * index["technical_change"], tfr.malmquist(data, **PANEL)["malmquist"])


def test_a_sequential_frontier_never_falls_back_and_a_pooled_index_chains():
    data = firms(7, years=3)
    assert tfr.malmquist(data, **PANEL)["technical_change"].min() < 0.95
    assert tfr.malmquist(data, **PANEL, frontier="sequential")["technical_change"].min() > 1 - 1e-12
    scores = np.reshape(scored(data, lambda _: data, "vrs"), (3, 7))
    index = tfr.malmquist(data, **PANEL, frontier="pooled", rts="vrs")
    close(index.groupby("firm")["malmquist"].prod(), scores[2] / scores[0])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"decompose": True, "rts": "vrs"}, "Leave out rts"),
        ({"bootstrap": 9, "frontier": "pooled"}, "Leave out frontier"),
    ],
)
def test_what_the_index_cannot_do_is_refused(data, arguments, message):
    with pytest.raises(tfr.SpecificationError, match=message):
        tfr.malmquist(data, **PANEL, **arguments)
