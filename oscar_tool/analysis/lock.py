"""One process at a time for a state file."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager

from oscar_lib._files import PathLike, check_target

#: How a file system says that it has no locks. 524 is the Linux kernel's own ENOTSUPP, which Lustre lets through.
_NO_LOCKS = (errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP, errno.ENOSYS, 524)


@contextmanager
def locked(path: PathLike) -> Iterator[list[str]]:
    """Keep other processes from a file for the length of the block.

    The operating system drops the lock when its holder dies, however that happens, so no lock is ever left stale.

    Parameters
    ----------
    path
        The file to protect. It need not exist yet.

    Yields
    ------
    list of str
        A warning, if the file system has no locks. The block then runs without one.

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
    except (OSError, NotImplementedError) as error:  # older versions of filelock turn ENOSYS into the latter
        if isinstance(error, OSError) and error.errno not in _NO_LOCKS:
            raise
    advice = "use it in one run at a time, or move it to a local disk"
    try:
        yield [] if lock.is_locked else [f"the state {path} cannot be locked on this file system: {advice}"]
    finally:
        lock.release()
