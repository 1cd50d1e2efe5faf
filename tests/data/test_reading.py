import pandas as pd
import pytest

import torchfrontier as tfr
from torchfrontier.data.reading import read_csv

CLEAN = "firm,year,y\n007,2001,1.5\n7,2001,\nNA,2002,3\n"


def read(tmp_path, content):
    path = tmp_path / "data.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_csv(path, identifiers={"firm"}).reset_index(drop=True)


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace(",", ";"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", " , "),
        "\n" + CLEAN + ",,\n\n",
        CLEAN.replace("2001,\n", "2001,n/a\n"),
    ],
)
def test_common_forms_read_alike(tmp_path, content):
    expected = pd.DataFrame({"firm": ["007", "7", "NA"], "year": [2001, 2001, 2002], "y": [1.5, None, 3]})
    pd.testing.assert_frame_equal(read(tmp_path, content), expected, check_dtype=False)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        (CLEAN.replace("NA", "Né").encode("cp1252"), "UTF-8"),
        (b"PK\x03\x04\x00\x00", "not text"),
        ("firm,y,y\n1,2,3\n", "2 columns named 'y'"),
        (CLEAN + "8,2001,1,5\n", "line 5"),
        ("firm,year,y\n8,2001,1,5\n", "cannot be read"),
    ],
)
def test_a_file_that_could_be_misread_is_refused(tmp_path, content, message):
    with pytest.raises(tfr.DataError, match=message):
        read(tmp_path, content)


def test_plain_integers_and_odd_columns(tmp_path):
    data = read(tmp_path, "firm,flag,huge\n10,True,123456789012345678901\n,,1\n9,False,2\n")
    assert data["firm"].dropna().sort_values().tolist() == [9, 10]
    assert data["flag"].isna().tolist() == [False, True, False]
    assert read(tmp_path, "firm,y\nA\xa0B,1\nA B,2\n")["firm"].nunique() == 1
