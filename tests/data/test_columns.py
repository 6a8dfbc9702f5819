"""Categories, dates and numbers as spreadsheets show them."""

import json
from datetime import UTC, datetime

import numpy as np
import pandas as pd
import pytest

from mvdp_torch.data.encoding import ColumnEncoder
from mvdp_torch.data.features.notes import Tally
from mvdp_torch.data.formats.dates import dates_from_numbers, parse_date
from mvdp_torch.data.read_options import ReadOptions
from mvdp_torch.data.table import read_table
from mvdp_torch.errors import FitWarning, InputError


def column(cells, name="c", **options):
    frame = pd.DataFrame({name: cells, "x": np.arange(len(cells)) % 3, "y": np.arange(len(cells)) % 7})
    return ColumnEncoder.infer(frame, ["y"], **{"allow_missing": True} | options), frame


def seconds(*parts):
    return datetime(*parts, tzinfo=UTC).timestamp()


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["$1,200", "$300", "-$5.50", "($1,000.25)", "$ -"], [1200, 300, -5.5, -1000.25, 0]),
        (["12,50 €", "1.200,00 €", "-3 €", "7"], [12.5, 1200, -3, 7]),
        (["(300)", "20", "15-"], [-300, 20, -15]),
        (["15%", "1.1 %", "-2,5%", "0"], [0.15, 0.011, -0.025, 0]),
        (["CHF 1'250.50", "CHF 3"], [1250.5, 3]),
        (["TRUE", "false", "True"], [1, 0, 1]),
    ],
)
def test_numbers_are_read_as_a_spreadsheet_shows_them(cells, values):
    encoder, frame = column(cells)
    assert encoder.encode(frame).x[:, 0].tolist() == values


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["$5", "$6", "7 €"], r"row 2, column 'c': '7 €' is not in \$"),
        (["15%", "20", "3%"], "row 1, column 'c': '20' is not in %"),
        (["1.200 €", "3.500 €"], "row 0, column 'c': the point in '1.200 €' may mark decimals or thousands"),
    ],
)
def test_an_ambiguous_number_is_named_with_its_row_and_cause(cells, message):
    encoder, frame = column(cells)
    with pytest.raises(InputError, match=message):
        encoder.encode(frame)


@pytest.mark.parametrize(
    "text",
    [
        *("2014-10-13", "20141013T000000", "2014/10/13", "2014.10.13", "13.10.2014", "10/13/14", "2014年10月13日"),
        *("13 Oct 2014", "October 13th, 2014", "Mon, 13-Oct-14", "13. Oktober 2014", "13OCT2014", "2014-W42"),
        *("2014-10-13T02:00:00+02:00", "10/13/2014 12:00 AM", "Oct 12, 2014 7:00 PM -0500"),
    ],
)
def test_a_date_is_the_same_moment_however_it_is_spelled(text):
    encoder, _ = column([text, text])
    assert encoder.columns["c"].origin == seconds(2014, 10, 13)


def test_dates_are_also_read_from_numbers_and_from_coarser_periods():
    numbers = np.array([20141013, 41925, 1413158400, 1413158400000, 20141013000000.0])
    assert dates_from_numbers(numbers).tolist() == [seconds(2014, 10, 13)] * 5
    assert {parse_date(text) for text in ("2014-10", "10/2014", "Oct 2014", "2014Q4")} == {seconds(2014, 10, 1)}
    assert np.isnan([parse_date(text) for text in ("2014-13-45", "soon", "31 Foo 2014", "")]).all()


@pytest.mark.parametrize(
    ("step", "count", "cycles"),
    [
        ("h", 100, ["day"]),
        ("5h", 5000, ["day", "week", "year"]),
        ("D", 60, ["week"]),
        ("W", 200, ["year"]),
        ("MS", 48, ["year"]),
        ("YS", 30, []),
    ],
)
def test_a_date_has_the_cycles_that_its_span_and_resolution_support(step, count, cycles):
    days = pd.date_range("2020-01-01", periods=count, freq=step)
    encoder, frame = column(days)
    assert encoder.columns["c"].cycles == cycles
    x = encoder.encode(frame).x
    np.testing.assert_allclose(x[:, 0], (days - days[0]).total_seconds() / 86400)
    assert encoder.encode_features(frame.assign(c=days.strftime("%d %b %Y %H:%M"))).equal(x)
    if cycles == ["week"]:
        np.testing.assert_allclose(x[7:, 1:3], x[:-7, 1:3], atol=1e-9)


def test_the_order_of_day_and_month_is_shown_given_or_asked_for(tmp_path):
    encoder, frame = column(["01/02/2024", "13/02/2024"])
    assert encoder.encode_features(frame[:1].assign(c="03/02/2024"))[0, 0] == 2
    with pytest.raises(InputError, match="row 0, column 'c': '02/13/2024' does not begin with the day"):
        encoder.encode_features(frame[:1].assign(c="02/13/2024"))
    encoder, frame = column(["01/02/2024", "03/02/2024"])
    assert "row 0, column 'c': '01/02/2024' may begin with the day or the month" in encoder.notices[0]
    frame.to_csv(tmp_path / "t.csv", index=False)
    table = read_table(tmp_path / "t.csv", options=ReadOptions(day_first=False))
    assert ColumnEncoder.infer(table, ["y"]).encode(table).x[:, 0].tolist() == [0, 60]


def test_a_word_among_dates_is_missing_and_named():
    encoder, frame = column([f"2024-01-{day:02}" for day in range(1, 10)] + ["TBD"])
    with pytest.warns(FitWarning, match="row 9, column 'c': 'TBD' is not a date"):
        assert encoder.encode_features(frame)[:, 0].isnan().tolist() == [False] * 9 + [True]


def test_rare_levels_are_pooled_and_unseen_ones_join_them_with_one_note():
    encoder, frame = column(["a"] * 300 + ["b"] * 300 + [f"rare {index % 6}" for index in range(12)] + [None] * 9)
    assert encoder.feature_names == ["c=(missing)", "c=a", "c=b", "c=(rare)", "x"]
    tally = Tally()
    for label in ("new", "newer"):
        x = encoder.encode_features(frame[:3].assign(c=[label, "rare 1", "NA"]), tally=tally)
        assert x[:, :4].tolist() == [[0, 0, 0, 1], [0, 0, 0, 1], [1, 0, 0, 0]]
    (note,) = tally.notes("t")
    assert "'c' has 'new', 'newer' (2 rows, read as rare)" in note


@pytest.mark.parametrize(("allow_missing", "wanted"), [(True, [np.nan, np.nan]), (False, [0.75, 0.25])])
def test_without_rare_levels_an_unseen_one_is_missing(allow_missing, wanted):
    encoder, frame = column(["a", "a", "a", "b"], allow_missing=allow_missing)
    with pytest.warns(FitWarning, match="'c' has 'z'"):
        np.testing.assert_array_equal(encoder.encode_features(frame.assign(c="z"))[0, :2], wanted)


def many_levels(effect):
    rng = np.random.default_rng(0)
    codes, effects = rng.integers(3000, size=12_000), effect * rng.normal(size=3000)
    frame = pd.DataFrame({"c": [f"shop {code}" for code in codes], "y": effects[codes] + rng.normal(size=len(codes))})
    return frame, effects[codes]


def test_thousands_of_levels_become_a_few_features_that_carry_their_effect():
    frame, truth = many_levels(effect=2.0)
    trained = ColumnEncoder.infer(frame[:9000], ["y"])
    encoder = ColumnEncoder.from_dict(json.loads(json.dumps(trained.to_dict())))
    assert encoder == trained
    assert encoder.feature_names == ["c=(rare)", "c:effect1", "c:count"]
    with pytest.warns(FitWarning, match="not seen"):
        assert np.corrcoef(encoder.encode_features(frame[9000:])[:, 1], truth[9000:])[0, 1] > 0.9


def test_a_wide_encoder_gives_common_levels_a_feature_and_no_effect():
    frame, _ = many_levels(effect=2.0)
    encoder = ColumnEncoder.infer(frame, ["y"], wide=True)
    x = encoder.encode(frame).x
    assert 290 < len(encoder.categories["c"]) <= 300 and encoder.feature_names[-3] == "c=(rare)"
    assert not x[x[:, -3] == 0, -2:].any() and x[x[:, -3] == 1, -2].std() > 0.5


def test_a_strong_numeric_column_does_not_blur_the_effects():
    frame, truth = many_levels(effect=2.0)
    size = np.random.default_rng(1).normal(size=len(frame))
    frame = frame.assign(size=np.where(np.arange(len(frame)) == 5, 1e9, size), y=frame.y + 20 * size)
    assert np.corrcoef(ColumnEncoder.infer(frame, ["y"]).encode(frame).x[:, 1], truth)[0, 1] > 0.8


def test_no_training_feature_knows_its_own_target():
    frame, _ = many_levels(effect=0.0)
    encoder = ColumnEncoder.infer(frame, ["y"])
    assert abs(np.corrcoef(encoder.encode(frame).x[:, 1], frame.y)[0, 1]) < 0.04
    assert np.corrcoef(encoder.encode_features(frame)[:, 1], frame.y)[0, 1] > 0.3


def test_identifiers_and_free_text_are_left_out_and_recurring_codes_are_categories():
    rows = np.arange(300)
    frame = pd.DataFrame(
        {
            "ticket": [f"T-{row}x" for row in rows],
            "order_id": rows,
            "review": [f"it came on day {row % 100} and was fine" for row in rows],
            "zipcode": 98_000 + rows % 4,
            "rooms": rows % 4,
        }
    )
    encoder = ColumnEncoder.infer(frame)
    assert encoder.left_out == {
        "ticket": "looks like an ID",
        "order_id": "looks like an ID",
        "review": "holds free text",
    }
    assert [report.split(" (")[0] for report in encoder.report.values()][3:] == ["4 categories", "a number"]
    assert ColumnEncoder.infer(frame, features=["order_id"]).feature_names == ["order_id"]


def test_titles_grouped_digits_and_stray_signs_change_no_feature(tmp_path):
    rows = [(98_000 + row * 7 % 90, ("north", "south")[row % 2], row % 11) for row in range(400)]
    clean = "zip,zone,y\n" + "".join(f"{code},{zone},{y}\n" for code, zone, y in rows)
    untidy = "Sales\n\nzip,zone,y\n" + "".join(f'"{code:,}",{zone},{y}\n' for code, zone, y in rows)
    found = []
    for text in (clean, untidy.replace("north", "ｎorth.", 1)):
        (tmp_path / "t.csv").write_text(text, encoding="utf-8")
        table = read_table(tmp_path / "t.csv", options=ReadOptions(decimal="."))
        found.append(ColumnEncoder.infer(table, ["y"]).encode(table).x)
    assert found[0].equal(found[1])


def test_in_a_large_table_only_levels_of_some_share_get_a_feature():
    codes = np.r_[np.arange(29_000) % 3000, np.arange(1000) % 10]
    encoder = ColumnEncoder.infer(pd.DataFrame({"c": pd.Categorical(codes)}), wide=True)
    assert encoder.categories["c"] == list("0123456789")
