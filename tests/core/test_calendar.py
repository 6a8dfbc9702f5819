import numpy as np
import pandas as pd
import pytest

from mvdp_torch import FitWarning
from mvdp_torch.core import calendar
from mvdp_torch.data.encoding import ColumnEncoder
from mvdp_torch.data.features.columns import Date, Group


def seconds(dates):
    return np.asarray((dates - pd.Timestamp(0)).total_seconds())


def encoder_of(column, **options):
    return ColumnEncoder.infer(pd.DataFrame({"c": column, "y": np.arange(len(column))}), ["y"], wide=True, **options)


def test_a_place_in_the_month_is_pandas():
    dates = pd.date_range("1967-12-25", "2025-03-03", freq="37h")
    place = calendar.month_place(seconds(dates))
    np.testing.assert_array_equal(place[:3], [dates.month - 1, dates.day, dates.days_in_month - dates.day])


@pytest.mark.parametrize("frequency", ["MS", "ME", "QS"])
def test_monthly_rows_have_a_year_of_twelve_months(frequency):
    dates = pd.date_range("2001-01-01", periods=60, freq=frequency)
    encoder = encoder_of(dates)
    assert encoder.feature_names == ["c:elapsed", "c:year_sin", "c:year_cos"]
    sine = encoder.encode_features(pd.DataFrame({"c": dates}))[:, 1]
    np.testing.assert_allclose(sine, np.sin(2 * np.pi * (dates.month - 0.5) / 12), atol=1e-12)


@pytest.mark.parametrize("as_text", [False, True])
def test_cycles_follow_the_local_clock_and_the_elapsed_time_does_not(as_text):
    times = pd.date_range("2024-03-26", "2024-04-03", freq="h", tz="Europe/Berlin")
    encoder = encoder_of((column := times.astype(str) if as_text else times)[:100])
    elapsed, sine, _ = encoder.encode_features(pd.DataFrame({"c": column})).T
    np.testing.assert_allclose(elapsed, np.arange(len(times)) / 24)
    np.testing.assert_allclose(sine, np.sin(2 * np.pi * times.hour / 24), atol=1e-9)
    with pytest.warns(FitWarning, match="no zone"):
        naive = encoder.encode_features(pd.DataFrame({"c": times.tz_localize(None)[:100]}))
    np.testing.assert_allclose(naive[:, :2].T, [elapsed[:100], sine[:100]], atol=1e-9)


def test_a_stored_date_column_keeps_its_cycles_in_utc():
    encoder = ColumnEncoder(["c"], [], columns={"c": Date(origin=0.0, cycles=["day"])})
    assert encoder.encode_features(pd.DataFrame({"c": ["2024-06-01 08:00+02:00"]}))[0, 1].item() == pytest.approx(1)


@pytest.mark.parametrize(
    ("times", "expected"),
    [
        ([*range(100), 3400], (0, 99)),
        ([-700, *range(100), 400, 401], (0, 99)),
        ([*range(100), *range(500, 510)], (0, 509)),
        (2.0 ** np.arange(25), (1, 2**24)),
        ([0] * 30 + [9], (0, 9)),
        ([0, 1, 2, 900], (0, 900)),
    ],
)
def test_only_a_few_far_times_among_many_are_strays(times, expected):
    assert calendar.usual_range(np.array(times, dtype=float)) == expected


def test_distinct_ids_have_distinct_keys_unless_only_their_case_differs():
    ids = ["2.5", "2.50", "12e3", "12000", "007", "7", "0", "-0", "a.", "a", "9007199254740993", "9007199254740992"]
    column = Group(levels=[], exact=True)
    assert len(set(map(column.key, ids))) == len(ids) and column.key("North") == column.key("NORTH")
    assert column.key("7") == 7 == Group(levels=[]).key("007")
