"""Counting a feed's skipped rows, and reporting them on standard error without flooding it."""

import sys
import time
from collections import Counter
from collections.abc import Mapping

from mvdp_torch.data.features.notes import counted, printable

# Of each cause, so many rows are reported singly. After that they are summed up, at most so often.
SHOWN_ROWS, SUMMARY_SECONDS = 5, 60.0
MAX_LENGTH = 300
BAD, LATE, REPEATED = "bad", "late", "repeated"


def note(text: str, level: str = "note") -> None:
    print(f"{level}: {printable(text)}", file=sys.stderr, flush=True)


class Skips:
    """`totals` counts the bad, late and repeated rows of the whole stream. While `quiet`, nothing is printed."""

    def __init__(self, totals: Mapping[str, int] | None = None) -> None:
        self.totals = Counter({BAD: 0, LATE: 0, REPEATED: 0} | dict(totals or {}))
        self.shown, self.unreported, self.latest = Counter[str](), Counter[str](), dict[str, str]()
        self.quiet, self.reported_at = False, time.monotonic()
        self.seen = self.seen_before = 0

    def add(self, cause: str, message: str) -> None:
        self.totals[cause] += 1
        if self.quiet:
            return
        message = message if len(message) <= MAX_LENGTH else f"{message[: MAX_LENGTH - 80]}...{message[-80:]}"
        if self.shown[cause] < SHOWN_ROWS:
            self.shown[cause] += 1
            note(f"Skipped a {cause} row. {message}", "warning")
        else:
            self.unreported[cause] += 1
            self.latest[cause] = message

    def add_seen(self, count: int = 1) -> None:
        """Count rows that come again after a restart. They are no fault of the feed, so they are not in `totals`."""
        self.seen += 0 if self.quiet else count

    def report(self, now: bool = False) -> None:
        """Sum up what has not been reported: the seen rows once no more come, and the others when that is due."""
        if self.seen and (now or self.seen == self.seen_before):
            note(f"Skipped {counted(self.seen, 'row')} that had been seen.")
            self.seen = 0
        self.seen_before = self.seen
        if self.unreported and (now or time.monotonic() >= self.reported_at + SUMMARY_SECONDS):
            for cause, count in self.unreported.items():
                note(f"Skipped {counted(count, f'more {cause} row')}. The last: {self.latest[cause]}", "warning")
            self.unreported.clear()
            self.reported_at = time.monotonic()
