"""Which series a row of a long feed belongs to, when names differ only in letter case."""

from collections.abc import Mapping

from mvdp_torch.cli.follow.rows import Row
from mvdp_torch.cli.follow.skips import note


class Names:
    """`latest` maps a folded name to its first spelling, and to that series' last time and spelling.

    `series` maps each of the other spellings to its series' name.
    """

    def __init__(self, series: Mapping[str, str] | None = None, latest: Mapping[str, list] | None = None) -> None:
        self.series, self.latest = dict(series or {}), dict(latest or {})

    def of(self, row: Row, quiet: bool) -> str | None:
        """A new spelling joins a series if its time goes on from that series' last. Sharing a time tells them apart."""
        if row.series is None:
            return None
        first, last, spelled = self.latest.get(folded := row.series.casefold(), (row.series, None, row.series))
        if row.series != first and row.series not in self.series:
            joins = row.stamp is not None and last is not None and row.stamp > last
            self._settle(row.series, first, joins, quiet)
        elif self.series.get(row.series, first) == first and row.stamp == last and spelled != row.series:
            self._settle(spelled if row.series == first else row.series, first, False, quiet)
        if (name := self.series.get(row.series, first)) == first:
            self.latest[folded] = [first, row.stamp, row.series]
        return name

    def _settle(self, spelling: str, first: str, joins: bool, quiet: bool) -> None:
        self.series[spelling] = first if joins else spelling
        if not quiet:
            verdict = "its rows are added to that series" if joins else "it is followed as a series of its own"
            note(f"{spelling!r} differs from {first!r} only in letter case; {verdict}.")

    def forget(self, name: str | None) -> None:
        if name is not None and self.latest.get(name.casefold(), [None])[0] == name:
            del self.latest[name.casefold()]
        self.series = {spelling: one for spelling, one in self.series.items() if one != name}
