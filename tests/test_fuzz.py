"""Any input to our parsers gives a result or an InputError, and what was written is what is read.

The examples are few and fixed. MVDP_FUZZ=5000 draws that many new ones for each test.
"""

import copy
import csv
import gzip
import io
import math
import os
from contextlib import suppress
from datetime import UTC, datetime, timedelta, timezone
from decimal import Decimal
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import HealthCheck, example, given, settings
from hypothesis import strategies as st

import mvdp_torch as mv
from mvdp_torch.data.encoding import ColumnEncoder
from mvdp_torch.data.features.cells import read_numbers
from mvdp_torch.data.formats.dates import parse_date
from mvdp_torch.data.formats.spelling import cell_type, parse_number
from mvdp_torch.data.read_options import ReadOptions
from mvdp_torch.data.table import read_chunks, read_table

LONG = int(os.environ.get("MVDP_FUZZ", 0))
fuzz = settings(
    max_examples=LONG or 25, derandomize=not LONG, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)
pytestmark = pytest.mark.filterwarnings("ignore::mvdp_torch.errors.FitWarning")

PIECES = [*"0123456789.,-+/: '()%$€eETZ_²٣−\0", "12", "31", "2024", "000", "e308", "Jan", "pm", "Q", "W", "inf", "NA"]
FLOATS = st.floats(allow_nan=False, allow_infinity=False)
MOMENTS = st.datetimes(datetime(1000, 1, 2), datetime(9999, 12, 30)).map(lambda one: one.replace(microsecond=0))
SPELLINGS = st.lists(st.sampled_from(PIECES), max_size=10).map("".join)
WORDS = st.sampled_from(["", " ", "a", "A", "b", "NA", "nan", "true", "Total", "id", "date", "#", "1", "2", "1,250"])
CELLS = WORDS | SPELLINGS | FLOATS.map(repr) | MOMENTS.map(str) | st.text(max_size=5)
OPTIONS = st.builds(
    ReadOptions,
    encoding=st.sampled_from([None, None, "utf-8", "utf-16", "cp1251"]),
    separator=st.sampled_from([None, None, ",", "space"]),
    decimal=st.sampled_from([None, ".", ","]),
    header=st.sampled_from([None, None, False, 1, 3]),
)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("fuzz") / "file"


# Numbers and dates


@fuzz
@given(SPELLINGS | st.text(), st.sampled_from([None, ".", ","]))
def test_any_text_is_parsed_or_not(text, mark):
    assert cell_type(text) in ("missing", "number", "date", "text")
    assert isinstance(parse_number(text, mark), float | None)
    assert not math.isinf(parse_date(text, mark == ","))


@fuzz
@given(FLOATS, st.integers(-(10**13), 10**13), st.sampled_from(["", ",", " ", "'"]), st.sampled_from(".,"))
def test_a_number_is_read_as_written(value, cents, group, mark):
    assert parse_number(repr(value).replace(".", mark), mark) == value
    amount = Decimal(cents) / 100
    text = f"{abs(amount):,.2f}".replace(",", group).translate(str.maketrans(".,", ".," if mark == "." else ",."))
    for plus, minus, scale in [("{}", "−{}", 1), ("€{}", "(€{})", 1), ("{} kr", "{}-", 1), ("+{}%", "-{} %", 100)]:
        assert parse_number((minus if cents < 0 else plus).format(text), mark) == float(amount / scale)


@fuzz
@given(MOMENTS, st.integers(-14 * 60, 14 * 60))
def test_a_date_is_read_as_written(moment, offset):
    utc, zoned = moment.replace(tzinfo=UTC), moment.replace(tzinfo=timezone(timedelta(minutes=offset)))
    for day in ["%Y-%m-%d", "%Y/%m/%d", "%d.%m.%Y", "%m/%d/%Y", "%d %b %Y", "%a, %B %d, %Y", "%Y年%m月%d日"]:
        for clock, meant in [
            ("", utc.replace(hour=0, minute=0, second=0)),
            (" %I:%M:%S %p", utc),
            (" %H:%M:%S %z", zoned),
        ]:
            assert parse_date(meant.strftime(day + clock), day.startswith("%d")) == meant.timestamp()


@fuzz
@given(st.sampled_from(["2024-01-31 ", "31 Jan 2024 "]), st.tuples(*[st.integers(0, 99)] * 3))
@example("2024-01-31 ", (24, 0, 0))
@example("2024-01-31 ", (23, 59, 60))
def test_a_time_that_no_clock_shows_is_no_date(day, time):
    real = time == (24, 0, 0) or (time[0] < 24 and time[1] < 60 and time[2] <= 60)
    assert math.isnan(parse_date(day + "{:02}:{:02}:{:02}".format(*time))) != real


@pytest.mark.parametrize("text", ["3 marbles 24", "Decoder 12", "1 Jan 202", "2024%1$5", "14:00 am", "1:00 +25:00"])
def test_what_only_resembles_a_date_is_none(text):
    assert math.isnan(parse_date(text))


def test_labels_that_begin_like_months_are_categories_and_durations_keep_their_order():
    frame = pd.DataFrame({"stall": ["Market 12", "Market 14"], "lap": ["23:10", "47:10"]})
    assert ColumnEncoder.infer(frame).encode_features(frame)[:, :3].tolist() == [[1, 0, 0], [0, 1, 1]]


# Tables


def outcome(path, rows, options):
    """The file's cells by column, or None if it is refused."""
    with suppress(mv.InputError):
        chunks = list(read_chunks(path, rows, options=options))
        return {name: [str(cell) for one in chunks for cell in one.columns[name]] for name in chunks[0].columns}


@fuzz
@given(st.lists(CELLS | st.sampled_from([*',,,;\t|"\r\n\n\n', "sep=", "```", "\ufeff"]), max_size=40), OPTIONS)
def test_any_text_is_the_same_table_in_any_chunks_or_is_refused(path, pieces, options):
    path.write_bytes("".join(pieces).encode())
    assert outcome(path, None, options) == outcome(path, 2, options)


@cache
def good_file(kind):
    frame, file = pd.DataFrame({"x": [1.5, 2.0, None], "zone": ["a", "é", "c"]}), io.BytesIO()
    {
        "csv": lambda: frame.to_csv(file),
        "utf-16": lambda: file.write(frame.to_csv().encode("utf-16")),
        "gzip": lambda: file.write(gzip.compress(frame.to_csv().encode(), mtime=0)),
        "parquet": lambda: frame.to_parquet(file),
        "xlsx": lambda: frame.to_excel(file),
        "npy": lambda: np.save(file, np.eye(3)),
        "npz": lambda: np.savez(file, x=np.eye(3)),
    }[kind]()
    return file.getvalue()


@st.composite
def damaged(draw, contents):
    for _ in range(draw(st.integers(1, 3))):
        start, patch = draw(st.integers(0, len(contents))), draw(st.binary(max_size=4))
        contents = contents[:start] + patch + contents[start + draw(st.sampled_from([len(patch)] * 3 + [0, 10**9])) :]
    return contents


@fuzz
@given(st.sampled_from(["csv", "utf-16", "gzip", "parquet", "xlsx", "npy", "npz"]), st.data())
def test_a_damaged_file_is_a_table_or_is_refused(path, kind, data):
    path.write_bytes(data.draw(damaged(good_file(kind))))
    with suppress(mv.InputError):
        table = read_table(path)
        assert {len(column) for column in table.columns.values()} == {len(table)}


@fuzz
@given(
    st.lists(st.tuples(FLOATS, st.text('ab é,;|\t"\n').map("z{}z".format), FLOATS), min_size=1, max_size=8),
    st.sampled_from([(",", "."), (";", ","), ("\t", "."), ("\t", ","), ("|", ".")]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
)
def test_a_table_is_read_as_written(path, rows, signs, encoding):
    separator, mark = signs
    with path.open("w", encoding=encoding, newline="") as file:
        spelled = [(repr(x).replace(".", mark), text, repr(y).replace(".", mark)) for x, text, y in rows]
        csv.writer(file, delimiter=separator).writerows([("x", "text", "y"), *spelled])
    with suppress(mv.InputError):
        table = read_table(path)
        assert list(table.columns) == ["x", "text", "y"]
        assert list(zip(read_numbers(table, "x"), table.columns["text"], read_numbers(table, "y"), strict=True)) == rows


# The encoder

VALUES = [
    CELLS,
    WORDS,
    st.floats(),
    st.integers(),
    st.booleans() | st.none(),
    MOMENTS,
    MOMENTS.map(str) | WORDS,
    st.timedeltas(timedelta(-9999), timedelta(9999)),
    st.none() | st.integers() | st.binary(max_size=2) | st.lists(st.integers(), max_size=1) | WORDS,
]


@st.composite
def frames(draw, names):
    size = draw(st.integers(0, 8))
    columns = {name: draw(st.lists(draw(st.sampled_from(VALUES)), min_size=size, max_size=size)) for name in names}
    return pd.DataFrame(columns)


@fuzz
@given(st.sampled_from(["x", "date", "zip", "id"]), st.sampled_from(["regression", "multiclass", "density"]), st.data())
def test_any_frame_is_encoded_to_finite_features_or_is_refused(name, task, data):
    train, new = data.draw(frames([name, "y"])), data.draw(frames([name]))
    with suppress(mv.InputError):
        encoder = ColumnEncoder.infer(train, [] if task == "density" else ["y"], task=task)
        assert encoder.encode(train).x.isfinite().all()
        x = encoder.encode_features(new)
        assert x.shape == (len(new), len(encoder.feature_names)) and x.isfinite().all()
        assert torch.equal(ColumnEncoder.from_dict(encoder.to_dict()).encode_features(new), x)


@fuzz
@given(st.lists(st.tuples(FLOATS, st.sampled_from(["north", "south", "é"])), min_size=1, max_size=20))
def test_features_hold_the_numbers_and_the_categories_given(rows):
    frame = pd.DataFrame(rows, columns=["km", "zone"])
    encoder = ColumnEncoder.infer(frame)
    x = encoder.encode_features(frame[["zone", "km"]])
    assert x[:, 0].tolist() == frame["km"].tolist()
    assert [encoder.feature_names[1 + one] for one in x[:, 1:].argmax(1)] == [f"zone={zone}" for _, zone in rows]


@fuzz
@given(st.lists(FLOATS, min_size=2, max_size=5))
@example([1e308, 1.7e308])
@example([0.0, 5e-324])
def test_many_levels_have_finite_effects_on_any_target(values):
    frame = pd.DataFrame({"shop": [f"s{row % 70}" for row in range(210)], "y": np.resize(values, 210)})
    assert ColumnEncoder.infer(frame, ["y"]).encode(frame).x.isfinite().all()


# Checkpoints

CHECKPOINTS = sorted((Path(__file__).parent / "fixtures").rglob("*.ckpt"))
ODD = [None, True, -1, 0, 1, 3, 10**6, 10**30, 0.5, math.nan, math.inf, "", "DPGMM", b"a", [], [1], [[]], {}, {1: 2}]
ODD += [torch.tensor(1), torch.zeros(0), torch.ones(2, 2)]
CHANGES = [
    lambda one: one[None],
    lambda one: one.flatten()[1:],
    lambda one: one[:-1] if one.ndim else one,
    lambda one: one.long(),
    lambda one: one.to(torch.complex128),
    lambda one: one.to_sparse(),
    lambda one: one.to("meta"),
    lambda one: one * math.nan,
    torch.zeros_like,
]


@cache
def stored(file):
    return torch.load(file, weights_only=True)


@st.composite
def altered(draw, value, depth=0):
    """`value` with one entry, at any depth, removed or replaced."""
    if isinstance(value, dict | list) and value and (not depth or draw(st.integers(0, 7))):
        value, key = (
            copy.copy(value),
            draw(st.sampled_from(list(value if isinstance(value, dict) else range(len(value))))),
        )
        if draw(st.integers(0, 7)):
            value[key] = draw(altered(value[key], depth + 1))
        else:
            del value[key]
        return value
    if isinstance(value, torch.Tensor) and draw(st.integers(0, 3)):
        return draw(st.sampled_from(CHANGES))(value)
    return draw(st.sampled_from(ODD))


@fuzz
@given(st.sampled_from(CHECKPOINTS), st.data())
def test_a_checkpoint_with_altered_contents_is_loaded_as_it_is_or_refused(path, file, data):
    torch.save(contents := data.draw(altered(stored(file))), path)
    with suppress(mv.InputError):
        model = mv.load(path)
        if not contents.keys() & {"adjustment", "estimator"}:
            assert_holds(model, contents["state_dict"])


def assert_holds(model, state):
    found = model.state_dict()
    for name, value in state.items():
        if isinstance(value, torch.Tensor) and name in found:
            np.testing.assert_array_equal(found[name].flatten(), value.flatten())


@fuzz
@given(st.data())
def test_a_checkpoint_with_damaged_bytes_is_the_same_model_or_is_refused(path, data):
    file = next(one for one in CHECKPOINTS if one.stem == "dpglm")
    path.write_bytes(data.draw(damaged(file.read_bytes())))
    with suppress(mv.InputError):
        assert_holds(mv.load(path), stored(file)["state_dict"])
