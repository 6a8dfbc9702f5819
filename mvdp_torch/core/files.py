"""Writing a file so that a kill or a full disk never leaves half of it, and keeping two processes apart."""

import glob
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path that replaces `path` if the block ends without an error. A link and a mode stay."""
    target = Path(os.path.realpath(path))
    target.parent.mkdir(parents=True, exist_ok=True)
    # The same folder keeps the rename atomic; the same ending lets writers infer the format.
    temporary = target.with_name(f".{uuid.uuid4().hex[:8]}.{Path(path).name}")
    remove_leftovers(Path(path))
    try:
        with writing(temporary):
            temporary.touch(0o600 if target.exists() else 0o666)
            yield temporary
            with temporary.open("rb+") as written:
                os.fsync(written.fileno())
            with suppress(FileNotFoundError):
                shutil.copymode(target, temporary)
            temporary.replace(target)
        _sync_folder(target.parent)
    except OSError as error:
        # A failed write names no file, or a temporary one.
        if error.errno and str(error.filename or temporary).startswith(str(temporary)):
            raise OSError(error.errno, error.strerror, str(path)) from error
        raise


def _sync_folder(folder: Path) -> None:
    """Make a rename outlast a power cut, on the systems that allow it."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


@contextmanager
def writing(temporary: Path) -> Iterator[None]:
    """Claim a temporary file, and then remove it. The lock is another file, since Windows renames no open one."""
    with locked(temporary.with_name(f"{temporary.name}.lock")):
        try:
            yield
        finally:
            temporary.unlink(missing_ok=True)


def remove_leftovers(path: Path) -> None:
    """Remove the temporary files of writes to `path` that were killed."""
    pattern = f".{'[0-9a-f]' * 8}.{glob.escape(path.name)}"
    folder = Path(os.path.realpath(path)).parent
    for leftover in {*folder.glob(pattern), *(lock.with_suffix("") for lock in folder.glob(f"{pattern}.lock"))}:
        with suppress(OSError), writing(leftover):
            pass


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """Hold the lock file `path`, and then remove it. Raises BlockingIOError if a live process holds it.

    The system ends a lock with its process, however that dies.
    """
    try:
        held = FileLock(path).acquire(blocking=False)
    except Timeout:
        raise BlockingIOError(f"{path} is locked") from None
    with held:
        try:
            yield
        finally:
            # Windows refuses, and there the lock removes its own file.
            with suppress(OSError):
                path.unlink()


def waiting_lock(path: Path) -> FileLock:
    """A lock on changing the file `path`, however that is spelled. Its own file stays, since others may wait on it."""
    target = Path(os.path.realpath(path))
    return FileLock(target.with_name(f".{target.name}.lock"))
