"""What a user can state about a file, where detection cannot tell."""

import io
from dataclasses import dataclass, field, fields
from typing import Any

from mvdp_torch.errors import InputError

SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": " "}


@dataclass(frozen=True)
class ReadOptions:
    """None detects. `header` is the line that names the columns, counting from 1, or False if there is none."""

    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    header: int | None = None
    sheet: str | None = None
    day_first: bool | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        try:
            io.TextIOWrapper(io.BytesIO(), self.encoding or "utf-8")
        except (LookupError, TypeError):
            raise InputError(f"data.read.encoding must be a name such as cp1251, not {self.encoding!r}.") from None
        if self.delimiter is not None and (len(self.delimiter) != 1 or self.delimiter in '"\r\n'):
            raise InputError(f"data.read.separator must be one character, tab or space, not {self.separator!r}.")
        if self.decimal not in (None, ".", ","):
            raise InputError(f"data.read.decimal must be '.' or ',', not {self.decimal!r}.")
        if not isinstance(self.day_first, bool | None):
            raise InputError(f"data.read.day_first must be true or false, not {self.day_first!r}.")
        if not (self.header is None or self.header is False or (type(self.header) is int and self.header > 0)):
            raise InputError(f"data.read.header must be a line number from 1, or false, not {self.header!r}.")

    @property
    def delimiter(self) -> str | None:
        return None if self.separator is None else SEPARATOR_NAMES.get(str(self.separator), str(self.separator))

    @classmethod
    def from_settings(cls, settings: Any) -> "ReadOptions":
        """From the commands' `data.read` group."""
        names = [one.name for one in fields(cls)]
        if settings is not None and (not isinstance(settings, dict) or set(settings) - set(names)):
            raise InputError(f"data.read is a group with the settings {', '.join(names)}; write data.read.KEY=VALUE.")
        return cls(**settings or {})
