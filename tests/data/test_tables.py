import gzip
import json

import numpy as np
import pytest

from mvdp_torch.data.encoding import ColumnEncoder
from mvdp_torch.data.table import read_table
from mvdp_torch.errors import InputError

CLEAN = "durée,b,y\n1.5,2,3\n-4,5e-1,6\n"


@pytest.fixture
def table(tmp_path):
    def write(contents):
        path = tmp_path / "table.csv"
        path.write_bytes(contents.encode() if isinstance(contents, str) else contents)
        return read_table(path)

    return write


def encode(table):
    return ColumnEncoder.infer(table, ["y"]).encode(table)


@pytest.mark.parametrize(
    "contents",
    [
        *(CLEAN.encode(encoding) for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252")),
        *(CLEAN.replace(",", separator) for separator in (";", "\t", "|", ", ")),
        *(CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\n\n", ",\n")),
        CLEAN.replace(",", ";").replace(".", ","),
        gzip.compress(CLEAN.encode(), mtime=0),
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
        ("x,y\n1,2\nNaN,3\n", "line 3, column 'x': 'NaN' is not a finite number"),
        ("x,y\n1,2\n\n3,-inf\n", "line 4, column 'y': '-inf' is not a finite"),
        ("x,y\n1,2\n3,\n", "line 3, column 'y': the cell is empty"),
        ("x,y\n1,2\n2,2\noops,3\n", "line 4, column 'x': 'oops' is not a number"),
        ("x,y\n" + "0,1\n1,2\n" * 20 + "oops,3\n", "line 42, column 'x': 'oops'"),
        ("x,y\n" + "".join(f"{row} kg,1\n" for row in range(20)), "'0 kg' is not a number"),
        ('c,y\n"two\nlines",2\n,3\n', "line 4, column 'c': the value is missing"),
        ("x,y\n1,2\n3\n", "line 3: 1 cells, but the header has 2"),
        ("x,y\n1,2,3\n", "line 2: 3 cells"),
        ('x,y\n1,2\n"3,4\n5,6\n', "line 3.*quotation"),
        ("x,x,y\n1,2,3\n", "more than one column called 'x'"),
        ("x,z\n1,2\n", "no column 'y'; its columns are 'x', 'z'"),
        ("1.5,2\n3,4\n", "add a header"),
        ("x,y\n", "no rows"),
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
    with pytest.raises(InputError, match=r"line 3.*empty"):
        ColumnEncoder(["x"], []).encode(table("x\n1\n\n3\n"))


def test_text_becomes_categories_and_ids_and_dates_are_left_out(table):
    lines = [
        f"{row},p{row}a,2020-01-{row + 1:02},{('NA', 'EU')[row % 2]},{(2, 4, 'more')[row % 3]},{row},1"
        for row in range(12)
    ]
    cells = table("\n".join(["user_id,name,day,region,doors,grid,y", *lines]))
    encoder = ColumnEncoder.infer(cells, ["y"])
    assert list(encoder.left_out) == ["user_id", "name", "day"]
    assert all(any(repr(name) in notice for notice in encoder.notices) for name in encoder.left_out)
    assert encoder.feature_names == ["region=EU", "region=NA", "doors=2", "doors=4", "doors=more", "grid"]
    assert encoder.encode(cells).x[2].tolist() == [0, 1, 0, 0, 1, 2]
    assert ColumnEncoder.infer(cells, ["y"], ["user_id"]).features == ["user_id"]


def test_a_restored_encoder_matches_columns_by_name(table):
    trained = ColumnEncoder.infer(table("a,colour,y\n1,red,2\n3,blue,4\n"), ["y"])
    encoder = ColumnEncoder.from_dict(json.loads(json.dumps(trained.to_dict())))
    assert encoder == trained
    assert encoder.encode_features(table("extra,Colour,a\n,red,7\n")).tolist() == [[7, 0, 1]]
    with pytest.raises(InputError, match="line 2, column 'colour': 'green' was not seen"):
        encoder.encode_features(table("a,colour\n1,green\n"))
    with pytest.raises(InputError, match="no column 'colour'; did you mean 'color'"):
        encoder.encode_features(table("a,color\n1,red\n"))


def test_a_target_cannot_be_a_feature(table):
    with pytest.raises(InputError, match="'y' is named twice"):
        ColumnEncoder.infer(table(CLEAN), ["y"], ["b", "y"])
