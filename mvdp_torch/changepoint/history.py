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

    def room(self) -> int:
        """How many rows can be appended now, at least 1."""
        size = len(self.buffer)
        if self.stop - self.first == size < self.limit:
            self.buffer = np.pad(self.buffer, ((0, min(size, self.limit - size)), (0, 0)))
        elif self.stop - self.first == size:
            self.buffer[: -(size // 4)], self.first = self.buffer[size // 4 :].copy(), self.first + size // 4
        return len(self.buffer) - self.stop + self.first

    def append(self, rows: np.ndarray) -> np.ndarray:
        """Returns a view of the `rows` in their place."""
        place = self.buffer[self.stop - self.first : self.stop - self.first + len(rows)]
        place[:], self.stop = rows, self.stop + len(rows)
        return place
