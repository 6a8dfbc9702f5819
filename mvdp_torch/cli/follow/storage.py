"""The files that let a followed feed go on after any kind of stop: the checkpoint, the journal and the alerts."""

import json
import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from mvdp_torch.cli.detection.alert_records import ALERTS, Record, as_line
from mvdp_torch.cli.follow.lines import Batch, Place
from mvdp_torch.cli.runs.run_folder import RESUME
from mvdp_torch.training.checkpoint import FOLLOW_FORMAT, read_archive, write_archive

# Of the checkpoint, and of the journal that goes with it.
FORMAT_VERSION = 2
JOURNAL = "journal.jsonl"
IDENTITY = ("series", "kind", "start", "raised_at", "raised_time")


class JsonLines:
    """A file that is only added to. It is opened for each write, so it may be moved away at any time."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def recover(self) -> Iterator[dict[str, Any]]:
        """Its entries. A last line that a kill has torn is then cut off."""
        with self.path.open("ab+") as file:
            file.seek(0)
            for line in file:
                if not line.endswith(b"\n"):
                    file.truncate(file.tell() - len(line))
                    return
                try:
                    entry = json.loads(line)
                except ValueError:
                    continue
                if isinstance(entry, dict):
                    yield entry

    def append(self, text: str, sync: bool = False) -> None:
        with self.path.open("ab") as file:
            file.write(text.encode())
            if sync:
                file.flush()
                os.fsync(file.fileno())


class Storage:
    """The checkpoint, a journal of the batches since, and the alerts.

    Batches are numbered, so none is taken twice if a kill comes between saving a checkpoint and clearing the journal.
    """

    def __init__(self, folder: Path) -> None:
        self.checkpoint = folder / RESUME
        self.journal, self.alerts = JsonLines(folder / JOURNAL), JsonLines(folder / ALERTS)
        self.batches = self.saved_batches = self.journal_size = 0

    def load(self) -> dict[str, Any] | None:
        if not self.checkpoint.exists():
            return None
        saved = read_archive(self.checkpoint, FOLLOW_FORMAT, FORMAT_VERSION)
        self.batches = self.saved_batches = saved["batches"]
        return saved

    def save(self, contents: Mapping[str, Any]) -> None:
        write_archive(self.checkpoint, FOLLOW_FORMAT, FORMAT_VERSION, {**contents, "batches": self.batches})
        self.journal.path.unlink(missing_ok=True)
        self.saved_batches, self.journal_size = self.batches, 0

    def record(self, batch: Batch) -> None:
        line = json.dumps({"number": self.batches + 1, **batch._asdict()}) + "\n"
        self.journal.append(line)
        self.batches, self.journal_size = self.batches + 1, self.journal_size + len(line)

    def unsaved_batches(self) -> Iterator[Batch]:
        for entry in self.journal.recover():
            if entry.get("number") == self.batches + 1:
                self.batches += 1
                yield Batch(entry["lines"], entry["opens"], entry["place"] and Place(*entry["place"]))

    def unwritten(self, records: Sequence[Record]) -> list[Record]:
        """Those of the alerts that their file lacks."""
        missing = {str([record[key] for key in IDENTITY]): record for record in records}
        for entry in self.alerts.recover():
            missing.pop(str([entry.get(key) for key in IDENTITY]), None)
        return list(missing.values())

    def write_alerts(self, records: Sequence[Record]) -> str:
        """Append the alerts and return their text. The journal is synced first, so no alert outlives its rows."""
        self.journal.append("", sync=True)
        self.alerts.append(text := "".join(map(as_line, records)), sync=True)
        return text

    def remove(self) -> None:
        for path in (self.journal.path, self.alerts.path, self.checkpoint):
            path.unlink(missing_ok=True)
