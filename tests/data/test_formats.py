import gzip
import tracemalloc

import numpy as np
import openpyxl
import pandas as pd
import pytest
import torch

from mvdp_torch.data.encoding import ColumnEncoder
from mvdp_torch.data.formats import layout
from mvdp_torch.data.read_options import ReadOptions
from mvdp_torch.data.table import read_chunks, read_table
from mvdp_torch.errors import InputError

FRAME = pd.DataFrame(
    {
        "day": pd.date_range("2024-01-01", periods=7),
        "durée": [1.234, np.nan, -0.1, 1e-9, 5, 6, 7],
        "colour": ["red", "blue", None, "red", "red", "blue", "red"],
        "flag": [True, False] * 3 + [True],
        "y": range(7),
    }
)
FEATURES = [[0, 1.234, 0, 1, 1], [1, np.nan, 1, 0, 0], [2, -0.1, np.nan, np.nan, 1], [3, 1e-9, 0, 1, 0]]
WRITERS = {
    "t.csv": lambda path: FRAME.to_csv(path),
    "t.tsv.gz": lambda path: FRAME.to_csv(path, sep="\t", decimal=",", index=False),
    "t.parquet": lambda path: FRAME.astype({"colour": "category"}).to_parquet(path, row_group_size=2),
    "t.xlsx": lambda path: FRAME.to_excel(path, startrow=2, startcol=1, index=False),
    "t.npy": lambda path: np.save(path, FRAME.fillna({"colour": ""}).to_records(False, {"colour": "U4"})),
    "t.npz": lambda path: np.savez(path, **dict(FRAME.items()) | {"colour": FRAME.colour.fillna("").to_numpy(str)}),
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_rows_whole_or_in_chunks(tmp_path, name):
    WRITERS[name](tmp_path / name)
    path = (tmp_path / name).rename(tmp_path / "no ending")
    table, chunks = read_table(path), list(read_chunks(path, 3))
    encoder = ColumnEncoder.infer(table, ["y"], allow_missing=True)
    rows = encoder.encode(table)
    assert ",".join(rows.feature_names).lower() == "day:elapsed,durée,colour=blue,colour=red,flag"
    np.testing.assert_array_equal(rows.x[:4], FEATURES)
    assert rows.y[:, 0].tolist() == list(range(7))
    assert [len(chunk) for chunk in chunks] == [3, 3, 1]
    np.testing.assert_array_equal(torch.cat([encoder.encode(chunk).x for chunk in chunks]), rows.x)
    np.testing.assert_array_equal(np.concatenate([chunk.lines for chunk in chunks]), table.lines)


@pytest.mark.parametrize("name", [name for name in WRITERS if name != "t.csv"])
def test_a_cut_short_file_is_named_as_such(tmp_path, name):
    WRITERS[name](path := tmp_path / name)
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(InputError, match=r"damaged or cut.short"):
        read_table(path)


def test_chunks_keep_the_files_line_numbers_decimal_marks_and_notices(tmp_path, monkeypatch):
    monkeypatch.setattr(layout, "SAMPLE_ROWS", 4)
    (path := tmp_path / "t.csv").write_text("Title\n\nx;y\n0,5;1\n2;1\n3;1\n\n1,250;1\n1.250;1\noops;1\nTotal;6\n")
    chunks, encoder = list(read_chunks(path, 1)), ColumnEncoder(["x"], [])
    assert [encoder.encode(chunk).x.item() for chunk in chunks[:-1]] == [0.5, 2, 3, 1.25, 1250]
    assert [notice for chunk in chunks for notice in chunk.notices] == read_table(path).notices
    with pytest.raises(InputError, match="line 10, column 'x'"):
        encoder.encode(chunks[-1])


def test_chunks_of_a_longer_file_take_no_more_memory(tmp_path):
    peaks = []
    for count in (2000, 20_000):
        (path := tmp_path / "t.gz").write_bytes(gzip.compress(b"x,y\n" + b"1.5,2.5\n" * count))
        tracemalloc.start()
        assert sum(map(len, read_chunks(path, 500))) == count
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.3 * peaks[0]


def test_plain_arrays_have_numbered_columns(tmp_path):
    values = np.arange(6, dtype=">f4").reshape(2, 3).T
    np.save(tmp_path / "t.npy", values)
    np.savez(tmp_path / "t.npz", x=values, y=values[:, :1])
    assert ColumnEncoder(["0", "1"], []).encode(read_table(tmp_path / "t.npy")).x.tolist() == values.tolist()
    assert list(read_table(tmp_path / "t.npz").columns) == ["x_0", "x_1", "y"]


@pytest.mark.parametrize(
    ("array", "message"),
    [
        (np.array([{}, {}]), "Python objects"),
        (np.zeros((2, 2, 2)), "shape"),
        (np.zeros((0, 2)), "no rows"),
        (np.array(1.0), "single value"),
        (np.ones(2, complex), "complex"),
        (np.zeros((1, 10_001)), "limit is 10,000"),
    ],
)
def test_an_array_that_is_no_table_is_refused(tmp_path, array, message):
    np.save(tmp_path / "t.npy", array)
    with pytest.raises(InputError, match=message):
        read_table(tmp_path / "t.npy")


def test_sheets_are_chosen_and_formulas_need_a_result(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "t.xlsx"
    book.active.append(["About this workbook"])
    for title, value in (("2023", 1), ("2024", 2), ("Sums", "=1+2")):
        sheet = book.create_sheet(title)
        sheet.append(["x"])
        sheet.append([value])
    book.save(path)
    assert "'2023' of" in read_table(path).notices[0]
    assert read_table(path, options=ReadOptions(sheet="2024")).columns["x"].tolist() == ["2"]
    for sheet, message in (("sums", "cell A2: the formula has no saved result"), ("2025", "its sheets are")):
        with pytest.raises(InputError, match=message):
            read_table(path, options=ReadOptions(sheet=sheet))
