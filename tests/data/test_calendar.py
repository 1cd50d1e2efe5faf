import datetime

import numpy as np
import pandas as pd
import pytest

import torchfrontier as tfr
from torchfrontier.data.calendar import Calendar

STEPS = np.array([3, 0, 1, 14, 2, 6, 1])
MONTHS, QUARTERS = (pd.Period(start, unit) + STEPS for start, unit in (("2001-11", "M"), ("2001Q3", "Q")))


def periods(values, name="year"):
    return Calendar.of(pd.Series(values, name=name)).place(np.arange(len(values)), np.zeros(len(values), int)).period


@pytest.mark.parametrize(
    "values",
    [
        1990 + STEPS,
        1950 + 5 * STEPS,
        STEPS - 4.0,
        2001 + STEPS / 4,
        np.round(2001 + STEPS / 12, 3),
        [str(8 + step) for step in STEPS],
        list(MONTHS),
        [str(month) for month in MONTHS],
        [f"{month.year}m{month.month}" for month in MONTHS],
        [month.end_time.normalize() for month in MONTHS],
        [pd.offsets.BMonthEnd().rollforward(month.start_time) for month in MONTHS],
        [str(quarter) for quarter in QUARTERS],
        [f"Q{quarter.quarter} {quarter.year}" for quarter in QUARTERS],
        [str(quarter.end_time.date()) for quarter in QUARTERS],
        [datetime.date(1999 + step, 12, 31) for step in STEPS],
        [f"{1998 + step}-{(1999 + step) % 100:02d}" for step in STEPS],
        pd.Timestamp("2001-01-05") + pd.to_timedelta(7 * STEPS, "D"),
        pd.Timestamp("2001-01-05") + pd.to_timedelta(28 * STEPS, "D"),
        (pd.Timestamp("2001-03-20") + pd.to_timedelta(STEPS, "D")).tz_localize("Europe/Paris"),
        pd.Categorical.from_codes(STEPS, list("zyxwvutsrqponml"), ordered=True),
        pd.Timestamp("2000-01-01") + pd.to_timedelta(91 * STEPS, "D"),
        pd.Timestamp("2000-01-01") + pd.to_timedelta(365 * STEPS, "D"),
        list(pd.date_range("2000-06-01", periods=15, freq=pd.offsets.FY5253(weekday=5, startingMonth=12))[STEPS]),
        pd.Categorical(1990 + STEPS),
        *(
            [form.format(year, year + 1, year % 100, (year + 1) % 100) for year in 1995 + STEPS]
            for form in (
                *("FY{2:02}", "FY {0}", "fy'{2:02}", "{2:02}/{3:02}", "{2:02}-{3:02}", "FY{2:02}/{3:02}"),
                *("{0}{3:02}", "{0}{1}", "{0}–{1}", "{0}FY", "{2:02}"),
            )
        ),
        [100 * year + (year + 1) % 100 for year in 1995 + STEPS],
    ],
    ids=lambda values: str(values[0]),
)
def test_every_spelling_gives_the_same_periods(values):
    assert periods(values).tolist() == STEPS.tolist()


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ([200111, 200112, 200201], "false gap.*months"),
        ([202051, 202052, 202101], "false gap.*weekly"),
        ([20013, 20014, 20021], "false gap.*quarters"),
        ([2009, 2010, 20011, 2012], "widest gap is from 2012 to 20011"),
        ([2009, 2010, 2101, 2012], "widest gap"),
        ([20010131, 20010228, 20010331, 20020131], "calendar"),
        (["2001", "2002", "2OO3"], '"2OO3"'),
        (["2001Q1", "2001Q5"], '"2001Q5"'),
        (["spring", "summer"], "ordered Categorical"),
        (["01/02/2001", "01/03/2001"], "write dates as"),
        (["2001-02-30", "2001-03-30"], "cannot be read"),
        ([2001.3, 2002], "2001.3"),
        ([1.0, np.inf], "calendar"),
    ],
)
def test_an_implausible_calendar_is_refused(values, message):
    with pytest.raises(tfr.DataError, match=message):
        periods(values)


@pytest.mark.parametrize("step", [1, 5, 10])
def test_two_digit_years_keep_their_order(step):
    years = np.arange(1970, 2021, step)
    assert periods(years % 100).tolist() == list(range(len(years)))
    with pytest.warns(tfr.FrontierWarning, match="from 1970 to 2020"):
        assert periods(years % 100, "t").tolist() == list(range(len(years)))
    assert periods([*range(1, 30), *range(60, 90)], "t")[-1] == 88


def test_firms_with_different_fiscal_years_are_refused(states):
    def fit(ends):
        return tfr.fit(
            "log(gsp) ~ log(emp)", states.assign(year=states["year"].astype(str) + ends), entity="state", time="year"
        )

    with pytest.raises(tfr.DataError, match="different fiscal years"):
        fit(np.where(states["state"] == "ALABAMA", "-11-30", "-12-31"))
    assert fit(np.where(states["state"] == "ALABAMA", "-12-28", "-12-31")).loglik == fit("").loglik
