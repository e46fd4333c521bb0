"""Bytes from a file or a pipe as blocks of whole lines, with one encoding and one line ending."""

import codecs
import os
import queue
import threading
from collections.abc import Callable

MAX_LINE = 1 << 20
BLOCK = 1 << 20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16"),
)  # fmt: skip

#: Takes the seconds to wait. Gives bytes, b"" at the end, or None if nothing came in time.
Reader = Callable[[float | None], bytes | None]


def pipe_reader(descriptor: int) -> Reader:
    """Hands over whatever has arrived, without waiting for a buffer to fill."""
    arrived: queue.Queue[bytes | OSError] = queue.Queue(maxsize=64)

    def pump() -> None:
        try:
            while data := os.read(descriptor, 1 << 16):
                arrived.put(data)
            arrived.put(b"")
        except OSError as error:
            arrived.put(error)

    def read(timeout: float | None) -> bytes | None:
        try:
            parts = [arrived.get(timeout=timeout)]
        except queue.Empty:
            return None
        parts += [arrived.get() for _ in range(arrived.qsize())]
        if isinstance(parts[-1], OSError):
            raise parts[-1]
        if not parts[-1]:
            arrived.put(b"")
        return b"".join(part for part in parts if isinstance(part, bytes))

    threading.Thread(target=pump, daemon=True).start()
    return read


class Lines:
    """Lines end in a line feed. UTF-16 and UTF-32 become UTF-8; other bytes pass as they are.

    `fraction` says how much of a file has been read; a live stream has none.
    """

    def __init__(self, read: Reader, fraction: Callable[[], float] | None = None) -> None:
        self.live, self.fraction = fraction is None, fraction or (lambda: 0.0)
        self._peeked: bytes | None = None
        self._read, self._rest, self._after_return = read, b"", False
        self._start: bytes | None = b""  # held until there is enough to tell the encoding
        self._decoder: codecs.IncrementalDecoder | None = None
        self.bytes_read = 0
        self.unterminated = False  #: whether the input ended in the middle of a line

    def peek(self) -> bytes:
        """What `take` will give next."""
        self._peeked = self.take() or b""
        return self._peeked

    def take(self, timeout: float | None = None) -> bytes | None:
        """The next whole lines, b"" at the end, or None if none came in time."""
        if self._peeked is not None:
            text, self._peeked = self._peeked, None
            return text
        while (raw := self._read(timeout)) is not None:
            self.bytes_read += len(raw)
            text = self._rest + self._normalise(raw)
            end = text.rfind(b"\n") + 1
            for place in range(0, len(text) - MAX_LINE + 1, MAX_LINE // 2):
                start = text.rfind(b"\n", 0, place) + 1
                if len(text) - start > MAX_LINE and text.find(b"\n", start, start + MAX_LINE + 1) < 0:
                    raise ValueError(f"a line is longer than the limit of {MAX_LINE:,} bytes; give one sample a row")
            self._rest = text[end:]
            if not raw and self._rest.strip(b" \t\x1a"):
                self._rest, self.unterminated = b"", True
                return text.rstrip(b"\x1a") + b"\n"
            if end or not raw:
                return text[:end]
        return None

    def _normalise(self, raw: bytes) -> bytes:
        final = not raw
        if self._start is not None:
            raw = self._start = self._start + raw
            if len(raw) < 4 and not final:
                return b""
            self._start = None
            bare = {(True, False): "utf-16-be", (False, True): "utf-16-le"}.get(
                (raw[0:4:2] == b"\0\0", raw[1:4:2] == b"\0\0")
            )
            if encoding := next((name for mark, name in _MARKS if raw.startswith(mark)), bare):
                self._decoder = codecs.getincrementaldecoder(encoding)()
            while raw.startswith(codecs.BOM_UTF8):
                raw = raw.removeprefix(codecs.BOM_UTF8)
        if self._decoder:
            try:
                raw = self._decoder.decode(raw, final).encode()
            except UnicodeError:
                raise ValueError(f"damaged or truncated Unicode text before byte {self.bytes_read:,}") from None
        if b"\0" in raw:
            raise ValueError(f"zero bytes before byte {self.bytes_read:,}: damaged text, or not a known format")
        if raw:
            raw, self._after_return = (
                raw.removeprefix(b"\n" if self._after_return else b""),
                raw.endswith(b"\r"),
            )
        return raw.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in raw else raw
