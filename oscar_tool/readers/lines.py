"""Bytes from a file or a pipe as blocks of whole lines, with one encoding and one line ending."""

import codecs
import json
import os
import queue
import re
import threading
from collections.abc import Callable

import numpy as np

MAX_LINE = 1 << 20  # bytes
BLOCK = 1 << 20  # bytes that are read from a file at once
_DOS_END = b"\x1a"
_MOST_BREAKS = 50  # in one row
#: A row whose quoted cells may hold line breaks, and whose last one may still be open where the text ends.
#: A line that starts like a row of numbers goes on with no cell, lest a stray quote swallow samples.
_QUOTED_ROW = re.compile(
    rb"""(?![#%])
    (?: [^"\n]
      | (?<![^,;\t|\n ]) " (?: [^"\n] | "" | \n (?![-+\d.:eE]*\d (?:[,;\t|] | [ ]+[-+\d])) )*+
        (?: "(?=[,;\t|\n ]) | \Z )
    )*+ (?=\n|\Z)""",
    re.VERBOSE,
)

#: Takes the seconds to wait. Gives bytes, b"" at the end, or None if nothing came in time.
Reader = Callable[[float | None], bytes | None]


class Pipe:
    """A `Reader` of a live stream. It hands over whatever has arrived, without waiting for a full buffer.

    Parameters
    ----------
    descriptor : int
        That of the open stream.

    Attributes
    ----------
    before_waiting : callable
        It is called whenever all that has arrived has been handed over, and more is asked for.
    """

    def __init__(self, descriptor: int) -> None:
        self.before_waiting: Callable[[], None] = lambda: None
        self._arrived: queue.Queue[bytes | OSError] = queue.Queue(maxsize=64)
        self._is_closed = False
        # The thread gets a descriptor of its own, since the caller's number may soon belong to another file.
        threading.Thread(target=self._pump, args=(os.dup(descriptor),), daemon=True).start()

    def _pump(self, descriptor: int) -> None:
        try:
            while not self._is_closed and (data := os.read(descriptor, 1 << 16)):
                self._arrived.put(data)
            self._arrived.put(b"")
        except OSError as error:
            self._arrived.put(error)
        finally:
            os.close(descriptor)

    def close(self) -> None:
        """Stop reading, once any read that is under way has ended."""
        self._is_closed = True
        while not self._arrived.empty():
            self._arrived.get()

    def __call__(self, timeout: float | None) -> bytes | None:
        """The bytes that have arrived, b"" at the end, or None if none came within `timeout` seconds."""
        if self._arrived.empty():
            self.before_waiting()
        try:
            parts = [self._arrived.get(timeout=timeout)]
        except queue.Empty:
            return None
        parts += [self._arrived.get() for _ in range(self._arrived.qsize())]
        if isinstance(parts[-1], OSError):
            raise parts[-1]
        if not parts[-1]:  # the next call must see the end too
            self._arrived.put(b"")
        return b"".join(part for part in parts if isinstance(part, bytes))


class Lines:
    """Text in blocks of whole lines, each ending in a line feed. UTF-16 and UTF-32 become UTF-8.

    Parameters
    ----------
    read : Reader
        The source of the bytes.
    fraction : callable, optional
        Says how much of a file has been read. Without it, the source is taken for a live stream.
    """

    def __init__(self, read: Reader, fraction: Callable[[], float] | None = None) -> None:
        self.live = fraction is None
        self.fraction = fraction or (lambda: 0.0)
        self.bytes_read = 0
        self.unterminated = False  #: whether the input ended in the middle of a line
        self._read = read
        self._peeked: bytes | None = None
        self._rest = b""  # read, but not yet handed over
        self._after_return = False  # whether the last block ended between a carriage return and its line feed
        self._start: bytes | None = b""  # held until there is enough to tell the encoding
        self._decoder: codecs.IncrementalDecoder | None = None

    def peek(self) -> bytes:
        """What `take` will give next."""
        self._peeked = self.take() or b""
        return self._peeked

    def take(self, timeout: float | None = None) -> bytes | None:
        """The next whole lines, b"" at the end, or None if none came within `timeout` seconds."""
        if self._peeked is not None:
            text = self._peeked
            self._peeked = None
            return text
        while (raw := self._read(timeout)) is not None:
            self.bytes_read += len(raw)
            text = self._rest + self._normalise(raw)
            _limit_line_length(text)
            end = text.rfind(b"\n") + 1
            if not raw and text[end:].strip(b" \t" + _DOS_END):
                self.unterminated = True
                text = text.rstrip(_DOS_END) + b"\n"
                end = len(text)
            whole, still_open = _join_broken_cells(text[:end], final=not raw)
            self._rest = still_open + text[end:]
            if whole or not raw:
                return whole
        return None

    def _normalise(self, raw: bytes) -> bytes:
        """The next bytes in UTF-8 or a code page, with line feeds for line ends."""
        final = not raw
        if self._start is not None:
            raw = self._start = self._start + raw
            if len(raw) < 4 and not final:
                return b""
            self._start = None
            # By the byte order mark, or else by the zero bytes of the first character. Nothing in this is about JSON.
            if not (encoding := json.detect_encoding(raw)).startswith("utf-8"):
                self._decoder = codecs.getincrementaldecoder(encoding)()
            while raw.startswith(codecs.BOM_UTF8):
                raw = raw.removeprefix(codecs.BOM_UTF8)
        if self._decoder:
            try:
                raw = self._decoder.decode(raw, final).encode()
            except UnicodeError:
                raise ValueError(f"damaged Unicode before byte {self.bytes_read:,}, or not a known format") from None
        if b"\0" in raw:
            raise ValueError(f"zero bytes before byte {self.bytes_read:,}: damaged text, or not a known format")
        if raw:
            ends_in_return = raw.endswith(b"\r")
            raw = raw.removeprefix(b"\n") if self._after_return else raw
            self._after_return = ends_in_return
        return raw.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in raw else raw


def _limit_line_length(text: bytes) -> None:
    """A line that is too long must cover one of the places tried, so the rest of the text need not be searched."""
    for place in range(0, len(text) - MAX_LINE + 1, MAX_LINE // 2):
        start = text.rfind(b"\n", 0, place) + 1
        if len(text) - start > MAX_LINE and text.find(b"\n", start, start + MAX_LINE + 1) < 0:
            raise ValueError(f"a line is longer than the limit of {MAX_LINE:,} bytes; give one sample a row")


def _join_broken_cells(text: bytes, final: bool) -> tuple[bytes, bytes]:
    """Put a row with line breaks in a quoted cell on one line. Blank lines follow it, so that line numbers hold.

    Gives the whole rows; and, unless the text is `final`, a last row whose cell is still open.
    """
    if b'"' not in text:
        return text, b""
    codes = np.frombuffer(text, np.uint8)
    starts = np.r_[0, np.flatnonzero(codes == ord("\n")) + 1]
    quotes_by_line = np.diff(np.searchsorted(np.flatnonzero(codes == ord('"')), starts))
    pieces = []
    done = 0
    for start in starts[:-1][quotes_by_line % 2 == 1].tolist():
        if start < done or not (row := _QUOTED_ROW.match(text, start)) or row[0].count(b"\n") > _MOST_BREAKS:
            continue
        if row.end() < len(text):
            pieces += [text[done:start], row[0].replace(b"\n", b" "), b"\n" * row[0].count(b"\n")]
            done = row.end()
        elif not final:
            return b"".join([*pieces, text[done:start]]), text[start:]
    return b"".join([*pieces, text[done:]]), b""
