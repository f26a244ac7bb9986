import csv
import io

import pytest

from dmatorch.evaluation import Results

ROWS = [
    {"method": name, "snr_db": 7.5, "snr_convention": "nominal", "runs": 2000, "nmse_db": value}
    for name, value in (("über, all; 1.5", -20.125), ("=1", 1.5e-05))
]


@pytest.fixture
def path(tmp_path):
    Results("snr_db", ROWS).to_csv(tmp_path / "results.csv")
    return tmp_path / "results.csv"


def resave(path, numbers=str, *, delimiter=",", above="", beside=(), encoding="utf-8"):
    header, *rows = csv.reader(io.StringIO(path.read_text("utf-8")))
    text = io.StringIO()
    rows = [[row[0], *map(numbers, row[1:]), *beside[1:]] for row in rows]
    csv.writer(text, delimiter=delimiter).writerows([[*header, *beside[:1]], [], *rows, [""] * 7])
    path.write_bytes((above + text.getvalue()).encode(encoding))


@pytest.mark.parametrize(
    ("numbers", "options"),
    [
        (lambda x: x.replace(".", ","), {"delimiter": ";", "encoding": "cp1252"}),
        (lambda x: x.replace(".", ","), {"encoding": "utf-8-sig"}),
        (lambda x: x.replace("e-", "E-"), {"delimiter": "\t", "encoding": "utf-16"}),
        (lambda x: x.replace("2000", "2,000"), {"above": "My sweep,,\r\n"}),
        (lambda x: x.replace(".", ",").replace("2000", "2.000"), {"delimiter": ";"}),
        (lambda x: x + ".000" * x.isdecimal(), {"delimiter": ";", "above": "sep=;\r\n"}),
        (lambda x: x.replace("-20.125", "-2012,5 %"), {"delimiter": ";"}),
        (str, {"beside": ("", "")}),
    ],
)
def test_what_a_spreadsheet_saved_holds_the_same_results(path, numbers, options):
    resave(path, numbers, **options)
    assert Results.from_csv(path) == Results("snr_db", ROWS)


def test_a_column_of_remarks_is_kept(path):
    resave(path, beside=("remark", "good"))
    assert Results.from_csv(path).rows == [row | {"remark": "good"} for row in ROWS]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("-20.125", "-20.125.000", "line 2: nmse_db is '-20.125.000'"),
        ("-20.125", "#NAME?", "line 2: nmse_db"),
        ("05,snr_db,1", "05", "line 3, is not a sweep's row"),
        ("05,snr_db", "05,runs", "sweeps over both"),
        ("runs", "nmse_db", "two columns called nmse_db"),
        ("format_version", "version", "does not hold the results"),
    ],
)
def test_what_a_spreadsheet_spoilt_is_named(path, old, new, message):
    path.write_text(path.read_text("utf-8").replace(old, new), "utf-8")
    with pytest.raises(ValueError, match=message):
        Results.from_csv(path)


def test_joined_files_hold_the_rows_of_both(path):
    path.write_bytes(2 * path.read_bytes())
    assert Results.from_csv(path).rows == 2 * ROWS
