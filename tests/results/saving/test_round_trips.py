import datetime
import decimal
import json
import os
import pickle
import uuid
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
import safetensors
import safetensors.numpy
from saved import KEYS, PLANTS, assert_same, fitted
from support import FARMS, STATES, cases, close, draw, frame

import torchfrontier as tfr
from torchfrontier.models.registry import MODELS
from torchfrontier.results.saving import archive
from torchfrontier.results.saving.archive import Archive


@pytest.fixture
def copied(tmp_path):
    def copied(result):
        result.save(tmp_path / "fit.safetensors")
        return tfr.load(tmp_path / "fit.safetensors")

    return copied


@pytest.mark.parametrize("model", cases(MODELS))
def test_every_model_keeps_all_its_answers(copied, model):
    result = fitted(model)
    assert_same(copied(copied(result)), result)


@pytest.mark.parametrize(
    ("model", "options"),
    [
        ("sfa", {"log_sigma_u": "~ z", "log_sigma_v": "~ w", "starts": 1}),
        ("kalman", {"endogenous": "~ x1", "instruments": "~ w + z", "cov_type": "cluster"}),
        ("tv", {"varying": "~ x1", "cost": True}),
        ("css", {"method": "gls", "cov_type": "newey_west", "cov_lags": 1}),
        ("als", {"factors": "bic", "max_factors": 2}),
        ("bc92", {"max_iterations": 1}),
    ],
)
def test_options_and_their_variables_are_kept(copied, model, options):
    result = fitted(model, **options)
    assert_same(copied(result), result)


def test_a_copy_can_be_resampled_differentiated_and_compared(copied):
    result, smaller = fitted("bc92"), fitted("pitt_lee")
    copy = copied(result)
    pd.testing.assert_frame_equal(copy.bootstrap(5).draws, result.bootstrap(5).draws)
    pd.testing.assert_frame_equal(copy.influence("x0"), result.influence("x0"))
    assert copy.lr_test(smaller) == result.lr_test(smaller)
    close(tfr.compare(copy, result).rank_correlations, 1)


@pytest.mark.parametrize("model", ["kalman", "tv", "kss"])
def test_groups_of_a_technology(copied, states, model):
    data = states[~((states["region"] == 4) & (states["year"] < 1975))].copy()
    data.loc[data["region"] == 2, "emp"], data.loc[data["region"] == 7, "pc"], data.loc[0, "region"] = 5, np.nan, np.nan
    data["kind"] = np.where((data["region"] == 5) & (data["year"] % 3 == 0), "b", "a")  # so that there are two batches
    technology = tfr.Technology(outputs="gsp", inputs=["pc", "emp"], form="cobb_douglas", controls=["kind"])
    with pytest.warns(tfr.FrontierWarning):
        groups = tfr.fit(technology, data, entity="state", time="year", by="region", model=model)
    copy = copied(groups)
    assert_same(copy, groups, 1e-12)  # their order in a batch may differ, and so the last digit
    for region in (2, 4, 5, 7):
        assert_same(copy[region], groups[region], 1e-12)
        assert_same(copied(groups[region]), groups[region], 1e-9)


@pytest.mark.parametrize("categorical", [False, True])
def test_one_group_is_saved_without_the_others(tmp_path, states, categorical):
    if categorical:
        states = states.astype({"state": "category"})
        states.index = pd.CategoricalIndex(states["state"], name="label")
    tfr.fit(data=states, by="region", model="fe", **STATES)[1].save(tmp_path / "one")
    content = (tmp_path / "one").read_bytes()
    assert b"MAINE" in content and np.log(states["pc"][states["state"] == "MAINE"].to_numpy())[:1].tobytes() in content
    assert b"TEXAS" not in content
    assert np.log(states["pc"][states["state"] == "TEXAS"].to_numpy())[:1].tobytes() not in content


def test_the_structural_model(copied):
    plants = tfr.simulate_plants(n_firms=150, n_periods=4, replications=2)
    batch = tfr.fit_structural(plants, by="replication", **PLANTS)
    for result in (batch, batch[1], batch[1].sensitivity([0.04, 0.06])):
        assert_same(copied(result), result, 1e-7)


FIRMS = {
    "text": lambda firm: firm.map("{:03d}é".format),
    "objects": lambda firm: firm.map(lambda n: [n, str(n), (n, "a"), n + 0.5, bytes([n])][n % 5]),
    "nullable": lambda firm: firm.astype("Int16").mask(firm == 1),
    "categories": lambda firm: firm.astype(str).astype("category"),
    "intervals": lambda firm: pd.cut(firm, np.arange(-1, 12)),
    "decimals": lambda firm: firm.map(decimal.Decimal),
    "uuids": lambda firm: firm.map(lambda n: uuid.UUID(int=n)),
}
YEARS = {
    "dates": lambda year: year.map(lambda n: datetime.date(n, 1, 1)),
    "zoned": lambda year: pd.to_datetime(year.astype(str)).dt.tz_localize("Europe/Paris"),
    "offset": lambda year: pd.to_datetime(year.astype(str) + "-01-01T00:00+05:30"),
    "seconds": lambda year: pd.to_datetime(year.astype(str)).dt.as_unit("s"),
    "periods": lambda year: pd.to_datetime(year.astype(str)).dt.to_period("Q"),
    "ordered": lambda year: pd.Categorical.from_codes(year - 2000, list("edcba"), ordered=True),
    "floats": lambda year: year.astype("float32"),
}


@pytest.mark.parametrize(("firms", "years"), list(zip(FIRMS, YEARS, strict=True)))
def test_labels_keep_their_types(copied, firms, years):
    data = frame(draw(1, 10, 5)[0]).sample(frac=1, random_state=0)
    data = data.assign(firm=FIRMS[firms](data["firm"]), year=YEARS[years](data["year"]))
    data.index = pd.MultiIndex.from_arrays([data.index, data.index.astype(str), data.index % 2 == 0])
    result = tfr.fit("y ~ x0", data.rename(columns={"firm": 7}), entity=7, time="year", model="fe")
    assert_same(copied(result), result)


def test_what_cannot_be_kept_is_refused_and_nothing_is_written(tmp_path):
    @dataclass(frozen=True, kw_only=True)
    class Mine(tfr.models.FixedEffects):
        pass

    data = frame(draw(1, 10, 5)[0])
    with pytest.raises(tfr.SpecificationError, match="Mine is not one of the library's models"):
        tfr.fit("y ~ x0", data, model=Mine(), **KEYS).save(tmp_path / "fit")
    with pytest.raises(tfr.DataError, match="is a frozenset"):
        tfr.fit("y ~ x0", data.set_axis([frozenset([n]) for n in data.index]), model="fe", **KEYS).save(
            tmp_path / "fit"
        )
    assert not list(tmp_path.iterdir())
    with pytest.raises(tfr.DataError, match="cannot be written"):
        fitted("fe").save(tmp_path)


def test_any_damage_is_an_error_and_never_another_result(tmp_path):
    result, path, rng = fitted("fe"), tmp_path / "fit", np.random.default_rng(0)
    result.save(path)
    content = path.read_bytes()
    spoiled = [content[:length] for length in rng.integers(9, len(content), 30)]
    for place in rng.integers(len(content), size=300):
        spoiled.append(content[:place] + bytes([content[place] ^ 1 << rng.integers(8)]) + content[place + 1 :])
    refused = 0
    for version in spoiled:
        path.write_bytes(version)
        try:
            pd.testing.assert_frame_equal(tfr.load(path).tidy(), result.tidy())  # the writer's version may change
        except tfr.DataError:
            refused += 1
    assert refused > 320


def test_other_files_are_named_for_what_they_are(tmp_path):
    fitted("fe").save(path := tmp_path / "fit")
    with safetensors.safe_open(path, "numpy") as file:
        metadata = file.metadata()
    newer = metadata | {"torchfrontier": json.dumps({"format": 2, "written_by": "9.0"})}
    for content, message in (
        (safetensors.numpy.save({"a": np.ones(1)}, newer), "format 2, from the newer torchfrontier 9.0.*Upgrade"),
        (safetensors.numpy.save({"a": np.ones(1)}), "a safetensors file, but not a saved result"),
        (pickle.dumps(pd.DataFrame()), "not a saved result"),
        (b"", "not a saved result"),
    ):
        path.write_bytes(content)
        with pytest.raises(tfr.DataError, match=message):
            tfr.load(path)


def test_a_model_of_a_later_release_asks_for_an_upgrade(tmp_path):
    fitted("fe").save(path := tmp_path / "fit")
    archive = Archive.read(path, "cpu")
    archive.description["model"], archive.written_by = "novel", "9.0"
    path.write_bytes(archive.to_bytes())
    with pytest.raises(tfr.DataError, match=r"written by torchfrontier 9\.0.*novel.*Upgrade"):
        tfr.load(path)


@pytest.mark.skipif(os.name != "posix", reason="needs permissions and pipes")
def test_a_private_file_stays_private_and_a_pipe_stays_a_pipe(tmp_path):
    result = fitted("fe")
    (path := tmp_path / "fit").touch(0o600)
    result.save(path)
    assert path.stat().st_mode & 0o777 == 0o600
    os.mkfifo(pipe := tmp_path / "pipe")
    with pytest.raises(tfr.DataError, match="Name a file"):
        result.save(pipe)
    assert pipe.is_fifo()


@pytest.mark.parametrize("place", ["formula", "option", "control"])
def test_a_formula_in_a_file_is_never_run(tmp_path, place):
    fitted("sfa", log_sigma_u="~ z", starts=1).save(path := tmp_path / "fit")
    archive, code = Archive.read(path, "cpu"), f"open({str(tmp_path / 'ran')!r}, 'w')"
    archive.description |= {
        "formula": {"formula": f"y ~ {code}"},
        "option": {"options": {"log_sigma_u": f"~ {code}"}},
        "control": {"technology": {"outputs": "y", "inputs": "x0", "controls": code}},
    }[place]
    path.write_bytes(archive.to_bytes())
    with pytest.raises(tfr.DataError, match="Unknown function 'open'"):
        tfr.load(path)
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("open_", [tfr.load, tfr.read])
def test_a_folder_is_not_taken_for_its_file(tmp_path, open_):
    with pytest.raises(tfr.DataError, match="is a folder"):
        open_(tmp_path)


def test_groups_that_would_overflow_the_header_are_packed(farms, tmp_path, monkeypatch):
    result = tfr.fit(data=farms, by="region", model="fe", **FARMS)
    monkeypatch.setattr(archive, "_LONGEST_HEADER", 2000)
    result.save(tmp_path / "fit")
    assert int.from_bytes((tmp_path / "fit").read_bytes()[:8], "little") < 2000
    pd.testing.assert_frame_equal(tfr.load(tmp_path / "fit").efficiency(), result.efficiency(), check_exact=True)
