"""Writing a file so that a kill or a full disk never leaves half of it."""

import glob
import os
import sys
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path that replaces `path` if the block ends without an error."""
    target = Path(path)
    target.parent.mkdir(parents=True, exist_ok=True)
    # The same folder keeps the rename atomic; the same ending lets writers infer the format.
    temporary = target.with_name(f".{uuid.uuid4().hex[:8]}.{target.name}")
    remove_leftovers(target)
    try:
        with locked(temporary):
            yield temporary
            with temporary.open("rb+") as written:
                os.fsync(written.fileno())
            temporary.replace(target)
        _sync_folder(target.parent)
    except OSError as error:
        # A failed write names no file, or the temporary one.
        if error.errno and error.filename in (None, str(temporary)):
            raise OSError(error.errno, error.strerror, str(target)) from error
        raise


def _sync_folder(folder: Path) -> None:
    """Make a rename outlast a power cut, on the systems that allow it."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def remove_leftovers(path: Path) -> None:
    """Remove the temporary files of writes to `path` that were killed. One that is being written is locked."""
    for leftover in path.parent.glob(f".{'[0-9a-f]' * 8}.{glob.escape(path.name)}"):
        with suppress(OSError), locked(leftover):
            pass


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """Hold the file `path`, and then remove it. Raises BlockingIOError if a live process holds it.

    The system ends a lock with its process, however that dies. Where there are no locks, every file is free.
    """
    with path.open("ab") as file:
        if sys.platform != "win32":
            import fcntl

            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise
            except OSError:
                pass
        else:
            # Windows could not rename or remove a file that is open.
            file.close()
        try:
            yield
        finally:
            path.unlink(missing_ok=True)
