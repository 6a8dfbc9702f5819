"""The latest rows of a series, from which what is usual is learned and the recursion can be run again."""

import numpy as np

FIRST_SIZE = 2048


class History:
    """Rows `first` to `stop` - 1. It grows to hold `limit` rows, and then drops its oldest quarter when it is full."""

    def __init__(self, columns: int, limit: int) -> None:
        self.buffer, self.first, self.stop, self.limit = np.zeros((FIRST_SIZE, columns)), 0, 0, limit

    def since(self, time: int) -> np.ndarray:
        """A view of the rows from that `time` on, or of all that are left."""
        return self.buffer[max(time - self.first, 0) : self.stop - self.first]

    def _make_room(self) -> None:
        if (size := len(self.buffer)) < self.limit:
            self.buffer = np.pad(self.buffer, ((0, min(size, self.limit - size)), (0, 0)))
        else:
            self.buffer[: -(size // 4)], self.first = self.buffer[size // 4 :].copy(), self.first + size // 4

    def append(self, rows: np.ndarray) -> np.ndarray:
        """Append as many of the `rows` as there is room for, at least one. Returns a view of those in their place."""
        if self.stop - self.first == len(self.buffer):
            self._make_room()
        place = self.buffer[self.stop - self.first : self.stop - self.first + len(rows)]
        place[:] = rows if len(place) == len(rows) else rows[: len(place)]
        self.stop += len(place)
        return place
