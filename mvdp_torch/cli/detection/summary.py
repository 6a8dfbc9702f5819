"""The scores of an mvdp-detect run, and what it prints."""

import math
import sys
from collections import Counter
from collections.abc import Mapping, Sequence
from datetime import timedelta
from pathlib import Path
from statistics import fmean
from typing import Any

import torch

from mvdp_torch.changepoint import Alert, Segment, Step
from mvdp_torch.cli.detection.alert_records import Record
from mvdp_torch.cli.detection.files import Result, alert_records
from mvdp_torch.cli.runs.command import Settings
from mvdp_torch.data.features.notes import counted, printable
from mvdp_torch.evaluation.segmentation import agreement, describe_change, find_outliers, forecast_scores
from mvdp_torch.evaluation.time_gaps import describe_duration

LISTED_CHANGEPOINTS, LISTED_FAILURES, LISTED_PERIODS, LISTED_NAMES = 12, 10, 4, 3
LISTED_ALERTS = 12


def score(results: Sequence[Result], annotators: list[list[int]] | None, settings: Settings) -> dict[str, float]:
    """Counts are totals over the series; the rest are means."""
    scoring, threshold = settings["scoring"], settings["outlier_threshold"]
    each = [(one.detection, one.detection.segments[-1].stop, one.series.y) for one in results]
    steps = Step(*map(torch.cat, zip(*(detection.steps for detection, _, _ in each if detection.steps), strict=True)))
    scores = {
        "changepoints": sum(len(detection.changepoints) for detection, _, _ in each),
        "outliers": sum(int(find_outliers(detection, threshold, stop - len(y)).sum()) for detection, stop, y in each),
        "alerts": sum(len(detection.alerts) for detection, _, _ in each),
        **forecast_scores(torch.cat([y for _, _, y in each]), steps),
    }
    if annotators is not None:
        agreed = [
            agreement(detection.changepoints, annotators, stop, scoring["stride"], scoring["margin"])
            for detection, stop, _ in each
        ]
        scores |= {name: fmean(one[name] for one in agreed) for name in agreed[0]}
    return scores


def _shown(value: float | None) -> str:
    return "?" if value is None else f"{value:,.0f}" if 1e4 <= abs(value) < 1e12 else f"{value:.4g}"


def _why_no_alert(segment: Segment, alerts: Sequence[Alert]) -> str:
    """Nothing if the change raised an alert."""
    # Imported late, since numba is slow to load.
    from mvdp_torch.changepoint.alerts.alerter import EARLY, LASTING, QUIET

    if any(alert.start - LASTING <= segment.start <= alert.raised_at for alert in alerts):
        return ""
    causes = {
        "too early to know what is usual": segment.start <= EARLY,
        "too short so far": segment.stop - segment.start <= LASTING,
        "too soon after one": any(0 < segment.start - alert.raised_at <= QUIET for alert in alerts),
        "not sure or rare enough for false_alerts, or below min_size": True,
    }
    return f"no alert: {next(cause for cause, applies in causes.items() if applies)}"


def _change(result: Result, segment: Segment) -> str:
    def when(index: int) -> str:
        return (result.labels[index] if result.labels else "") or str(index)

    place = f"{segment.start} ({when(segment.start)})" if result.labels else str(segment.start)
    parts = [describe_change(segment.changed, result.series.names, LISTED_NAMES), f"{segment.probability:.0%}"]
    if (size := segment.size) is not None:
        parts.insert(1, "by {} ({} to {})".format(*map(_shown, size)))
    if segment.interval and segment.interval[0] < segment.interval[1]:
        parts.append(f"within {when(segment.interval[0])} to {when(segment.interval[1])}")
    if segment.sure_at is not None:
        parts.append(f"sure at {when(segment.sure_at)}")
    parts.append(_why_no_alert(segment, result.detection.alerts))
    return f"{'' if result.name is None else f'{result.name} '}at {place}: {', '.join(filter(None, parts))}"


def _alert(record: Record) -> str:
    def when(index: str, time: str) -> str:
        return f"{record[index]} ({record[time]})" if record[time] else str(record[index])

    each = list(zip(record["features"], record["before"], record["after"], strict=True))
    measure = "" if record["measure"] == "level" else f"{record['measure']} of "
    parts = [f"{measure}{name} from {_shown(before)} to {_shown(after)}" for name, before, after in each[:LISTED_NAMES]]
    parts += [f"{len(each) - LISTED_NAMES} more"] * (len(each) > LISTED_NAMES)
    parts += [f"{record['probability']:.0%}", f"raised at {when('raised_at', 'raised_time')}"]
    series = "" if record["series"] is None else f"{record['series']} "
    return f"{series}{record['kind']} at {when('start', 'time')}: {', '.join(parts)}"


def _print_alerts(results: Sequence[Result]) -> None:
    """Print the count and the latest alerts, which after `resume` are the new ones."""
    records = alert_records(results)
    kinds = ", ".join(counted(count, kind) for kind, count in sorted(Counter(one["kind"] for one in records).items()))
    print(f"  {'Alerts':<20}{len(records):,}{f' ({kinds})' if kinds else ''}")
    if len(records) > LISTED_ALERTS:
        print(f"    {len(records) - LISTED_ALERTS:,} earlier ones, and")
    for record in sorted(records, key=lambda one: one["raised_at"])[-LISTED_ALERTS:]:
        print(f"    {printable(_alert(record))}")


def _period(period: Any, result: Result) -> str:
    if not isinstance(period, timedelta):
        return f"{period:.3g} " + ("steps" if result.series.stamps is None else f"in {result.series.time_name}")
    return describe_duration(period.total_seconds())


def _periods(results: Sequence[Result]) -> str:
    """The commonest periods in words. With several series or columns, each names those that have it."""
    owners: dict[str, list[str]] = {}
    for result in results:
        for column, period in zip(result.series.names, result.detection.periods, strict=False):
            if period is not None:
                owners.setdefault(_period(period, result), []).append(result.name or column)
    if len(results) == len(results[0].series.names) == 1:
        return "".join(owners)
    listed = []
    for period, _ in Counter({period: len(names) for period, names in owners.items()}).most_common(LISTED_PERIODS):
        first, *others = dict.fromkeys(owners[period])
        listed.append(f"{period} ({first}{f' and {len(others):,} more' if others else ''})")
    return ", ".join(listed + ["..."] * (len(owners) > len(listed)))


def print_summary(results: Sequence[Result], scores: Mapping[str, float], level: float) -> None:
    changes = [(result, segment) for result in results for segment in result.detection.segments[1:]]
    changed = sum(bool(result.detection.changepoints) for result in results)
    among = "" if results[0].name is None else f", in {changed:,} of {len(results):,} series"
    print(f"  {'Changepoints':<20}{len(changes):,}{among}")
    for result, segment in changes[:LISTED_CHANGEPOINTS]:
        print(f"    {printable(_change(result, segment))}")
    if len(changes) > LISTED_CHANGEPOINTS:
        print(f"    and {len(changes) - LISTED_CHANGEPOINTS:,} more")
    _print_alerts(results)
    lines = {"Period": _periods(results), "Outliers": f"{scores['outliers']}"}
    if not math.isnan(scores["mae"]):
        lines["One-step error"] = f"{scores['mae']:.4g} (mean absolute)"
        lines["Coverage"] = f"{scores['coverage']:.1%} of values lie in their {100 * level:g}% interval"
    if "f1" in scores:
        lines["Annotations"] = f"F1 {scores['f1']:.3f}, cover {scores['cover']:.3f}"
    for label, text in lines.items():
        if text:
            print(f"  {label:<20}{printable(text)}")


def print_failures(failed: Mapping[str, str], path: Path) -> None:
    for name, cause in list(failed.items())[:LISTED_FAILURES]:
        print(f"warning: series {name!r} is left out: {printable(cause)}", file=sys.stderr)
    if len(failed) > LISTED_FAILURES:
        print(f"warning: {len(failed) - LISTED_FAILURES:,} more series are left out; see {path}.", file=sys.stderr)
