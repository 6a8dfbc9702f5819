import gzip
import json

import numpy as np
import pytest

from mvdp_torch.data import encoding
from mvdp_torch.data.encoding import ColumnEncoder
from mvdp_torch.data.features.notes import Tally
from mvdp_torch.data.read_options import ReadOptions
from mvdp_torch.data.table import read_table
from mvdp_torch.errors import InputError

CLEAN = "durée,b,y\n1.5,2,3\n-4,5e-1,6\n"


@pytest.fixture
def table(tmp_path):
    def write(contents, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(contents.encode() if isinstance(contents, str) else contents)
        return read_table(path, options=ReadOptions(**options))

    return write


def encode(table):
    return ColumnEncoder.infer(table, ["y"]).encode(table)


@pytest.mark.parametrize(
    "contents",
    [
        *(CLEAN.encode(encoding) for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")),
        *(CLEAN.replace(",", separator) for separator in (";", "\t", "|", ", ", "   ")),
        *(CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\n\n", ",\n")),
        CLEAN.replace(",", ";").replace(".", ","),
        gzip.compress(CLEAN.encode(), mtime=0),
        *(
            title + CLEAN
            for title in ("Results\n", "Results,,\n,,\n", "sep=,\n", "By,Ann\nRows,2\n\n", "In,,Out\n", ",,Out\n")
        ),
        "Results, by day\n" + CLEAN.replace(",", ";"),
        f"```csv\n{CLEAN}```\n",
        CLEAN.replace("é", "e\u0301").replace("-4", "−4"),
        CLEAN.replace("y\n", "y,\n"),
        CLEAN.replace("3\n", "3,\n").replace("6\n", "6,\n"),
        CLEAN + "Total,2.5,9\n",
    ],
)
def test_every_dialect_gives_the_same_rows(table, contents):
    rows = encode(table(contents))
    assert (rows.feature_names, rows.x.tolist(), rows.y.tolist()) == (["durée", "b"], [[1.5, 2], [-4, 0.5]], [[3], [6]])


def test_floats_round_trip_exactly(table):
    rng = np.random.default_rng(0)
    values = (rng.normal(size=(500, 2)) * 10.0 ** rng.integers(-300, 300, (500, 2))).tolist()
    rows = encode(table("x,y\n" + "".join(f"{x!r},{y!r}\n" for x, y in values)))
    assert np.hstack([rows.x, rows.y]).tolist() == values


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        ("x,y\n1,2\n\n3,-inf\n", "line 4, column 'y': '-inf' is not a finite"),
        ("x,y\n1,2\n2,2\noops,3\n", "line 4, column 'x': 'oops' is not a number"),
        ("x,y\n" + "0,1\n1,2\n" * 20 + "oops,3\n", "line 42, column 'x': 'oops'"),
        ("x,y\n" + "".join(f"{row} kg,1\n" for row in range(20)), "'0 kg' is not a number"),
        ("x,y\n1,2\n3\n", "line 3: 1 cells, but the header has 2"),
        ("x,y\n1,2,3\n", "line 2: 3 cells"),
        ('x,y\n1,2\n"3,4\n5,6\n', "line 3.*quotation"),
        ("x,x,y\n1,2,3\n", "more than one column called 'x'"),
        ("x,z\n1,2\n", "no column 'y'; its columns are 'x', 'z'"),
        ("1.5,2\n3,4\n", "add a header"),
        ("x,y\n", "no rows"),
        ("2024-01-01,2,a\n2024-01-02,4,a\n", "starts with data"),
        (",x,c,y\na,oops,red,1\nb,2,red,1\nc,3,red,1\nd,4,red,2\n", "line 2, column 'x': 'oops'"),
        ("x,y\nkg,m\n1,2\n3,4\n", "line 2.*if it holds units"),
        ('x,y\n"1,250",2\n"3,500",4\n', "'1,250' may mark decimals or thousands"),
        ("x;y\n1,5;2\n2,5;4\n3.5;4\n", "line 4.*another decimal mark"),
        ("x,y\n0,1\n1,1\n0,1\n#DIV/0!,1\n#DIV/0!,1\n1,1\n", "line 5.*not a number"),
        ("x,y\n0,1\n1,1\n0,1\noops,1\nwhat,1\n1,1\n", "line 5.*not a number"),
        ("x,y\n" + "".join(f"{row}.5,1\nunknown,1\nunknown,2\n" for row in range(20)), "'unknown' is not"),
        ("город,y\n1,2\n".encode("cp1251"), "data.read.encoding"),
        (b"\xd0\xcf\x11\xe0", "old .xls"),
        pytest.param("x," * 10_000 + "y\n", "10,001 columns, and the limit is 10,000", id="columns"),
        ("", "no rows"),
        ("y\n1\n", "no column left"),
        (b"PK\x03\x04\0\0", "damaged or cut short"),
        (bytes(range(256)), "not a text table"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "gzip"),
    ],
)
def test_a_bad_file_gets_one_line_naming_the_cause(table, contents, message):
    with pytest.raises(InputError, match=message) as caught:
        encode(table(contents))
    assert "\n" not in str(caught.value)


def test_empty_lines_are_never_dropped_silently(table):
    assert "line 3" in table("x,y\n1,2\n,\n3,4\n").notices[0]
    assert ColumnEncoder(["x"], []).encode(table("x\n1\n\n3\n")).x.isnan().tolist() == [[False], [True], [False]]


def test_text_becomes_categories_and_ids_are_left_out(table):
    lines = [
        f"{row},p{row}a,2020-01-{row + 1:02},{('NA', 'EU')[row % 2]},{(2, 4, 'more')[row % 3]},{5 * row},1"
        for row in range(12)
    ]
    cells = table("\n".join(["user_id,name,day,region,doors,grid,y", *lines]))
    encoder = ColumnEncoder.infer(cells, ["y"])
    assert list(encoder.left_out) == ["user_id", "name"]
    assert all(any(repr(name) in notice for notice in encoder.notices) for name in encoder.left_out)
    assert encoder.feature_names == [
        "day:elapsed",
        "day:week_sin",
        "day:week_cos",
        "region=EU",
        "region=NA",
        "doors=2",
        "doors=4",
        "doors=more",
        "grid",
    ]
    assert encoder.encode(cells).x[2, 3:].tolist() == [0, 1, 0, 0, 1, 10]
    assert ColumnEncoder.infer(cells, ["y"], ["user_id"]).features == ["user_id"]


def test_a_restored_encoder_matches_columns_by_name(table):
    trained = ColumnEncoder.infer(table("a,colour,y\n1,red,2\n3,blue,4\n"), ["y"])
    encoder = ColumnEncoder.from_dict(json.loads(json.dumps(trained.to_dict())))
    assert encoder == trained
    assert encoder.encode_features(table("extra,Colour,a\n,red,7\n")).tolist() == [[7, 0, 1]]
    with pytest.raises(InputError, match="no column 'colour'; did you mean 'color'"):
        encoder.encode_features(table("a,color\n1,red\n"))


def test_a_target_cannot_be_a_feature(table):
    with pytest.raises(InputError, match="'y' is named twice"):
        ColumnEncoder.infer(table(CLEAN), ["y"], ["b", "y"])


@pytest.mark.parametrize(
    ("contents", "options", "values", "notice"),
    [
        ('x,y\n"1,250",0.5\n"12,000",1\n', {}, [1250, 12000], "is read as 1250"),
        ("x;y\n1.250;0,5\n12.000;1\n", {}, [1250, 12000], "is read as 1250"),
        ("x;y\n1,250;1\n2;1\n", {}, [1.25, 2], "is read as 1.25"),
        ("x;y\n1,250;1\n2;1\n", {"decimal": "."}, [1250, 2], ""),
        ("x;y\n1.250;1\n2;1\n", {}, [1.25, 2], ""),
        ("x;y;z\n1.250;1.2e+06;0,5\n2;1;1\n", {}, [1250, 2], "is read as 1250"),
        ("x;y;z\n1.250;1.5;0,5\n2;1;1\n", {}, [1.25, 2], "is read as 1.25"),
        ("x\n1\xa0234,5\n-2,5\n", {}, [1234.5, -2.5], ""),
        ("x,é\n1,2\n".encode("cp1252"), {}, [1], "Windows-1252"),
        ("x,город\n1,2\n".encode("cp1251"), {"encoding": "cp1251"}, [1], ""),
        ("Title\n\nx\n1\n2\n", {}, [1, 2], "header is taken to be line 3"),
        ("Title\n\n2020,2021\n1.5,2\n2.5,3\n", {}, [1.5, 2.5], "header is taken to be line 3"),
        ('"Title\nleft,right\nx,y\n1,2\n', {"header": 3}, [1], ""),
        ("1,2\n3,4\n", {}, [3], "looks like data"),
        ("1.5,2\n3,4\n", {"header": False}, [1.5, 3], ""),
        ("# x y\n1.0e+00 2\n3.0e+00 4\n", {}, [1, 3], ""),
        ("x,kind\n1,part\n2,part\n3,Total\n", {}, [1, 2], "line 4 holds totals"),
        ("x,kind\n1,part\n2,part\n7,Total\n", {}, [1, 2, 7], ""),
    ],
)
def test_a_guess_is_told_and_can_be_overruled(table, contents, options, values, notice):
    cells = table(contents, **options)
    assert ColumnEncoder(list(cells.columns)[:1], []).encode(cells).x[:, 0].tolist() == values
    assert notice in cells.notices[0] if notice else not cells.notices


@pytest.mark.parametrize(
    "settings", [{"encoding": "zip"}, {"separator": ";;"}, {"decimal": ";"}, {"header": 0}, {"rows": 1}, "csv"]
)
def test_bad_reading_options_are_refused(settings):
    with pytest.raises(InputError, match=r"data\.read"):
        ReadOptions.from_settings(settings)


def test_letter_case_separates_only_short_codes(table):
    encoder = ColumnEncoder.infer(table("c,gene,y\nred,Aa,1\nRed,AA,1\nred,aa,1\nBlue,aa,1\n"), ["Y"])
    assert encoder.categories == {"c": ["Blue", "red"], "gene": ["AA", "Aa", "aa"]}
    assert encoder.encode_features(table("GENE,C\nAa,BLUE\n")).tolist() == [[1, 0, 0, 1, 0]]


@pytest.mark.parametrize("day", ["45292", "20240131", "31.01.2024", '"Jan 31, 2024"', "31 Jan 2024", "1/31/24 2:05 PM"])
def test_dates_are_found_however_they_are_spelled(table, day):
    assert ColumnEncoder.infer(table(f"date,x,y\n{day},1,2\n"), ["y"]).feature_names == ["date:elapsed", "x"]


def test_missing_features_are_counted_but_words_are_refused_and_missing_targets_can_be(table):
    cells = table("x,c,y\nNA,a,1\n2,b,1\n,,1\n")
    encoder = ColumnEncoder.infer(cells, ["y"], allow_missing=True, missing_targets="error")
    encoder.encode(cells, tally=(tally := Tally()))
    assert "2 of 3 rows (3 cells)" in tally.notes("t")[0]
    for row, message in (("oops,a,1", "'oops' is not a number"), ("1,a,", "line 2, column 'y': the target is missing")):
        with pytest.raises(InputError, match=message):
            encoder.encode(table(f"x,c,y\n{row}\n"))


def test_weights_cannot_be_negative(table):
    cells = table("x,w,y\n1,1,1\n2,-1,1\n")
    with pytest.raises(InputError, match="line 3, column 'w': a weight"):
        ColumnEncoder.infer(cells, ["y"], weight="w").encode(cells)


@pytest.mark.parametrize("limit", ["MAX_FEATURES", "MAX_ONE_HOT_VALUES"])
def test_categories_are_counted_before_they_are_expanded(table, monkeypatch, limit):
    monkeypatch.setattr(encoding, limit, 2)
    with pytest.raises(InputError, match="the limit is 2"):
        encode(table("c,y\na,1\nb,2\nd,3\n"))
