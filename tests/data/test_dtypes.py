"""A frame and the file that it saves give the same features, or a message that names the column and the cause."""

import datetime
import re
import zipfile
from decimal import Decimal

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import mvdp_torch as mv
from mvdp_torch.cli import predict
from mvdp_torch.data.encoding import ColumnEncoder
from mvdp_torch.data.features.columns import Category, Number
from mvdp_torch.data.features.notes import Tally
from mvdp_torch.data.formats.dates import parse_duration
from mvdp_torch.data.table import read_chunks, read_table
from mvdp_torch.estimators import BetaLinearRegressor

ROWS, START = 40, pd.Timestamp("2021-03-01")
LONG = [2**60 + 1, 2**60 + 2, 2**60 + 3]


def periods(unit):
    return lambda k: pd.Series(pd.period_range(START, periods=50, freq=unit)[k])


def chosen(values, dtype):
    return lambda k: pd.Series([values[one % len(values)] for one in k], dtype=dtype)


def moments(k):
    return pd.Series(START + pd.to_timedelta(k * 100_001, "s"))


def arrow(make, kind):
    return lambda k: pd.Series(pd.arrays.ArrowExtensionArray(pa.array(make(k)).cast(kind)))


def polars(values, dtype):
    return lambda k: pl.Series([values(int(one)) for one in k]).cast(dtype)


# By name: what the column is read as, and how to make it from whole numbers k.
PANDAS = {
    **{name: ("number", lambda k, name=name: pd.Series(k).astype(name)) for name in ("int8", "uint64", "Int64")},
    **{name: ("number", lambda k, name=name: pd.Series(k / 8 + 1).astype(name)) for name in ("float64", "Float32")},
    "float32": ("number", lambda k: pd.Series(k / 7, dtype="float32")),
    "sparse": ("number", lambda k: pd.Series(k / 7).astype("Sparse[float]")),
    "decimal": ("number", lambda k: pd.Series([Decimal(int(one)) / 8 for one in k])),
    **{name: ("number", chosen([True, False], name)) for name in ("bool", "boolean")},
    **{name: ("category", chosen(["NA", "é, b", "007"], name)) for name in ("object", "string", "category")},
    "category of ints": ("category", chosen([3, 10, 200], "category")),
    "category of floats": ("category", chosen([1.125, 2.0, 1 / 3], "category")),
    "category of bools": ("category", chosen([True, False], "category")),
    "category of dates": ("category", chosen([START, START + pd.Timedelta("36h")], "category")),
    "category of long codes": ("category", chosen(LONG, "category")),
    "bins": ("category", lambda k: pd.cut(pd.Series(k), [-1, 10, 30, 50])),
    "datetime": ("date", moments),
    "datetime in seconds": ("date", lambda k: moments(k).astype("datetime64[s]")),
    "zoned": ("date", lambda k: moments(k).dt.tz_localize("UTC").dt.tz_convert("Europe/Paris")),
    "date": ("date", lambda k: moments(k).dt.date),
    "time": ("date", lambda k: moments(k).dt.time),
    **{f"period[{unit}]": ("date", periods(unit)) for unit in ("Y", "Q", "M", "W", "D", "h")},
    "timedelta": ("duration", lambda k: pd.Series(pd.to_timedelta((k - 5) * 7001.5, "s"))),
    "whole days": ("duration", lambda k: pd.Series(pd.to_timedelta(k, "D"))),
    "arrow ints": ("number", arrow(lambda k: k, pa.int32())),
    "arrow text": ("category", arrow(lambda k: [f"v{one % 3}" for one in k], pa.string())),
    "arrow date": ("date", arrow(lambda k: moments(k).dt.date, pa.date32())),
    "arrow duration": ("duration", arrow(lambda k: k * 4000, pa.duration("s"))),
    "arrow dictionary": (
        "category",
        arrow(lambda k: pa.array(k % 3).dictionary_encode(), pa.dictionary(pa.int32(), pa.int64())),
    ),
}
POLARS = {
    "Int16": ("number", polars(int, pl.Int16)),
    "UInt64": ("number", polars(int, pl.UInt64)),
    "Float32": ("number", polars(lambda k: k / 7, pl.Float32)),
    "Decimal": ("number", polars(lambda k: 1 + k / 8, pl.Decimal(8, 3))),
    "Boolean": ("number", polars(lambda k: k % 2, pl.Boolean)),
    "String": ("category", polars(lambda k: f"v {k % 3}", pl.String)),
    "Categorical": ("category", polars(lambda k: str(k % 3), pl.Categorical)),
    "Enum": ("category", polars(lambda k: "abc"[k % 3], pl.Enum(["c", "b", "a"]))),
    "Date": ("date", polars(lambda k: 19_000 + 9 * k, pl.Date)),
    "Datetime": ("date", polars(lambda k: (16_000 + k) * 100_001_000, pl.Datetime("ms"))),
    "Zoned": ("date", polars(lambda k: (16_000 + k) * 100_001_000, pl.Datetime("ms", "Asia/Kolkata"))),
    "Time": ("date", polars(lambda k: datetime.time(k % 24, k), pl.Time)),
    "Duration": ("duration", polars(lambda k: datetime.timedelta(seconds=7001 * k), pl.Duration("ms"))),
}
SAVE = {
    "pandas": {
        "parquet": lambda frame, path: frame.to_parquet(path),
        "csv": lambda frame, path: frame.to_csv(path, index=False),
        "xlsx": lambda frame, path: frame.to_excel(path, index=False, engine="openpyxl"),
    },
    "polars": {"parquet": pl.DataFrame.write_parquet, "csv": pl.DataFrame.write_csv},
}
# The libraries themselves cannot write these.
UNWRITABLE = {("zoned", "xlsx"), ("sparse", "parquet"), ("bins", "parquet"), ("Duration", "csv")}
# These files have lost what the frame knew.
MESSAGES = {
    **{
        (name, "xlsx"): "column 'c': .*may be days or seconds" for name in ("timedelta", "whole days", "arrow duration")
    },
    ("category of long codes", "xlsx"): "long codes in column 'c' lost digits",
}


def frame_of(name, gaps):
    rng = np.random.default_rng([len(name), gaps])
    k, missing = rng.integers(50, size=ROWS), rng.permutation(ROWS) < 6 * gaps
    others = {"x": rng.normal(size=ROWS).round(3), "y": rng.normal(size=ROWS).round(3)}
    if name in POLARS:
        return pl.DataFrame({"c": POLARS[name][1](k).scatter(np.flatnonzero(missing), None), **others})
    column = PANDAS[name][1](k)
    return pd.DataFrame({"c": (column.astype(object) if name == "bool" and gaps else column).mask(missing), **others})


def features(encoder, tables):
    """The features, and all that the user is told of them."""
    tally = Tally()
    try:
        x = np.vstack([encoder.encode_features(table, tally=tally) for table in tables])
    except mv.InputError as error:
        return None, str(error)
    return x, " ".join(tally.surprises("t"))


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize("name", [*PANDAS, *POLARS])
def test_a_frame_and_its_saved_file_agree(tmp_path, name, gaps):
    frame = frame_of(name, gaps)
    encoder = ColumnEncoder.infer(frame, ["y"], allow_missing=True)
    assert encoder.kinds["c"] == (PANDAS | POLARS)[name][0] and "c" in encoder.features
    wanted = encoder.encode_features(frame)
    for ending, save in SAVE["polars" if name in POLARS else "pandas"].items():
        if (name, ending) in UNWRITABLE:
            continue
        save(frame, path := tmp_path / f"t.{ending}")
        x, message = features(encoder, read_chunks(path, 7))
        if (name, ending) in MESSAGES:
            assert re.search(MESSAGES[name, ending], message)
            continue
        assert not message, ending
        np.testing.assert_allclose(x, wanted, rtol=1e-6, atol=1e-9, err_msg=ending)
        # Only Parquet can say that numbers or dates are categories, or that four digits are a year.
        if ending == "parquet" or not re.search(r"category of|dictionary|Categorical|\[Y]", name):
            learned = ColumnEncoder.infer(read_table(path), ["y"], allow_missing=True)
            np.testing.assert_allclose(learned.encode_features(frame), wanted, rtol=1e-6, atol=1e-9, err_msg=ending)


def test_the_command_predicts_from_a_saved_file_what_the_estimator_does_from_the_frame(tmp_path):
    names = ["period[M]", "timedelta", "category of floats", "arrow dictionary", "zoned", "Int64"]
    frame = pd.DataFrame({name: frame_of(name, gaps=True)["c"] for name in names})
    y = frame["timedelta"].dt.days.fillna(0) + np.random.default_rng(0).normal(size=ROWS)
    regressor = BetaLinearRegressor(max_epochs=3, random_state=0).fit(frame, y.rename("y"))
    mv.save(regressor, model := tmp_path / "m.ckpt")
    for ending in ("parquet", "csv"):
        SAVE["pandas"][ending](frame, path := tmp_path / f"t.{ending}")
        assert predict.main([f"checkpoint={model}", f"input={path}", f"output={tmp_path / 'p.csv'}"]) == 0
        np.testing.assert_allclose(pd.read_csv(tmp_path / "p.csv")["y_mean"], regressor.predict(frame), rtol=1e-9)


@pytest.mark.parametrize("make", [lambda codes: pd.DataFrame(codes, dtype="Int64"), pl.DataFrame, pa.table])
def test_long_codes_stay_apart_in_a_column_with_gaps(tmp_path, make):
    frame = make({"shop_id": [*LONG, None] * 3})
    encoder = ColumnEncoder.infer(frame, column_types={"shop_id": "category"}, allow_missing=True)
    assert encoder.categories["shop_id"] == list(map(str, LONG))
    pl.DataFrame({"shop_id": [LONG[2], None]}).write_parquet(tmp_path / "t.parquet")
    np.testing.assert_array_equal(
        encoder.encode_features(read_table(tmp_path / "t.parquet")), [[0, 0, 1], [np.nan] * 3]
    )


@pytest.mark.parametrize("levels", [["1.125", "2.5"], ["1.1250", "2.5"]])
def test_plain_floats_find_their_categories_however_those_were_stored(levels):
    encoder = ColumnEncoder(["c"], [], columns={"c": Category(levels=levels)})
    assert encoder.encode_features(pd.DataFrame({"c": [2.5, 1.125]})).tolist() == [[0, 1], [1, 0]]


def test_durations_are_seconds_however_they_are_spelled(tmp_path):
    spellings = ["1 days 02:00:30", "1 day, 2:00:30", "26:00:30", "P1DT2H30S", "PT1560M30S"]
    assert {parse_duration(text) for text in spellings} == {93_630}
    assert [parse_duration(text) for text in ("-1 days +23:00:00", "2:30", "PT", "3")] == [-3600, None, None, None]
    book = openpyxl.Workbook()
    for cell in ("wait", datetime.timedelta(hours=26), datetime.timedelta(minutes=5)):
        book.active.append([cell])
    book.save(tmp_path / "t.xlsx")
    encoder = ColumnEncoder.infer(table := read_table(tmp_path / "t.xlsx"))
    assert encoder.encode_features(table).tolist() == [[93_600], [300]]
    assert encoder.encode_features(pd.DataFrame({"wait": ["00:01:00", "90"]})).tolist() == [[60], [90]]
    with pytest.warns(mv.FitWarning, match="column 'wait' holds durations"):
        assert ColumnEncoder(["wait"], [], columns={"wait": Number()}).encode_features(table)[1] == 300


def test_lists_are_left_out_of_a_frame_as_they_are_of_its_file():
    frame = pd.DataFrame({"tags": [[1, 2], [3]] * 3, "x": [0.5, 1, 2] * 2})
    assert ColumnEncoder.infer(frame).left_out == {"tags": "holds lists or records"}


def sheet_with_results(path, results, recalculates):
    """Formulas with the saved `results`, which openpyxl cannot write."""
    book = openpyxl.Workbook()
    book.calculation.fullCalcOnLoad = recalculates or None
    for row in [["x", "twice"], [0, "=2*A2"], [4, "=2*A3"]]:
        book.active.append(row)
    book.save(draft := path.with_suffix(".draft"))
    saved = iter(results)
    with zipfile.ZipFile(draft) as source, zipfile.ZipFile(path, "w") as archive:
        for name in source.namelist():
            archive.writestr(name, re.sub(rb"<v ?/>|<v></v>", lambda _: b"<v>%d</v>" % next(saved), source.read(name)))
    return path


def test_zeros_that_stand_in_for_formulas_results_are_refused(tmp_path):
    with pytest.raises(mv.InputError, match="cell B2: the formula has no saved result, only a 0"):
        read_table(sheet_with_results(tmp_path / "t.xlsx", [0, 0], recalculates=True))
    for results, recalculates in (([0, 8], True), ([0, 0], False)):
        table = read_table(sheet_with_results(tmp_path / "t.xlsx", results, recalculates))
        assert table.columns["twice"].tolist() == list(map(str, results))
