"""One process at a time for a state file."""

from collections.abc import Iterator
from contextlib import contextmanager

from oscar_lib._files import PathLike, check_target


@contextmanager
def locked(path: PathLike) -> Iterator[None]:
    """Keep other processes from `path`. The system drops the lock when its holder dies, however that happens."""
    from filelock import FileLock, Timeout

    target = check_target(path)
    lock = FileLock(target.with_name(f".{target.name}.lock"))  # `atomic` replaces the file itself
    try:
        lock.acquire(timeout=0)
    except Timeout:
        raise ValueError(f"{path} is locked: it is in use by another run; wait for that one to end") from None
    try:
        yield
    finally:
        lock.release()
