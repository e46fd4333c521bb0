"""The cause of a library's failure to read a file, in one line for the user."""

import errno
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager

from ..table import Refusal


@contextmanager
def naming_the_cause(what: str) -> Iterator[None]:
    """Turn any exception of a file library into a `Refusal` that says what went wrong.

    Parameters
    ----------
    what : str
        What is being read, such as "this HDF5 file".

    Examples
    --------
    >>> with naming_the_cause("this file"):
    ...     raise MemoryError("8 GiB")
    Traceback (most recent call last):
    oscar_tool.readers.table.Refusal: cannot read this file; there is not enough memory for it (8 GiB)
    """
    try:
        yield
    except Refusal:
        raise
    except Exception as error:
        detail = " ".join(str(error).split()) or type(error).__name__
        raise Refusal(f"cannot read {what}; {_cause(error)} ({detail})") from error


def _cause(error: Exception) -> str:
    """The libraries signal a bad file with exceptions of many types, so damage is what remains after the rest."""
    code = error.errno if isinstance(error, OSError) else None
    if isinstance(error, MemoryError) or code == errno.ENOMEM or "memory allocation failed" in str(error):
        return "there is not enough memory for it"
    if code in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        return f"there is no room to unpack it in {tempfile.gettempdir()}: set TMPDIR to a folder with more"
    if code not in (None, errno.EINVAL, errno.EOVERFLOW):  # these two come from seeking to a damaged offset
        return "the operating system reports a fault"
    if isinstance(error, ImportError):
        return "a library that it needs is not installed"
    if isinstance(error, NotImplementedError):
        return "it uses a compression or a type that is not supported, so save it without"
    if isinstance(error, UnicodeError):
        return "a name in it is not in UTF-8, or is damaged"
    return "it may be truncated or damaged"
