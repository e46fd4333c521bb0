"""One process at a time for a state file."""

from collections.abc import Iterator
from contextlib import contextmanager

from oscar_lib._files import PathLike, check_target


@contextmanager
def locked(path: PathLike) -> Iterator[None]:
    """Keep other processes from a file for the length of the block.

    The operating system drops the lock when its holder dies, however that happens, so no lock is ever left stale.

    Parameters
    ----------
    path
        The file to protect. It need not exist yet.

    Raises
    ------
    ValueError
        If another process holds the lock.
    """
    from filelock import FileLock, Timeout

    target = check_target(path)
    # The lock is on a file of its own, because each save replaces the state file with a new one.
    lock = FileLock(target.with_name(f".{target.name}.lock"))
    try:
        lock.acquire(timeout=0)
    except Timeout:
        raise ValueError(f"{path} is locked: it is in use by another run; wait for that one to end") from None
    try:
        yield
    finally:
        lock.release()
