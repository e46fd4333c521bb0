"""All that relies on numba's internals. If they change, `_jit` does without this module."""

import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from numba.core.caching import CompileResultCacheImpl, FunctionCache
from numba.core.cpu import CPUTargetOptions


def fewest_wrappers(inner: bool) -> dict[str, Any]:
    """numba's options for not compiling the entry points that a kernel does not need."""
    options = {"no_cfunc_wrapper": True, "no_cpython_wrapper": inner}
    return {name: value for name, value in options.items() if hasattr(CPUTargetOptions, name)}


def _checksum(compiled: tuple[Any, ...]) -> int:
    machine_code = compiled[0]
    return zlib.crc32(repr(machine_code).encode())


class _CheckedCode(CompileResultCacheImpl):
    """Stores a checksum with the machine code, because loading damaged code would crash the process."""

    def reduce(self, result: Any) -> Any:
        compiled = super().reduce(result)
        return _checksum(compiled), compiled

    def rebuild(self, context: Any, stored: Any) -> Any:
        checksum, compiled = stored
        if checksum != _checksum(compiled):
            raise ValueError("the cached code is damaged")
        return super().rebuild(context, compiled)


class Cache(FunctionCache):
    """numba's cache, except that failing to read or write it only costs a compilation."""

    _impl_class = _CheckedCode

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._index = Path(self.cache_path, f"{self._impl.filename_base}.nbi")

    def load_overload(self, *arguments: Any, **options: Any) -> Any:
        try:
            return super().load_overload(*arguments, **options)
        except Exception:  # a damaged file can raise nearly anything
            self._forget()
            return None

    def save_overload(self, *arguments: Any, **options: Any) -> None:
        try:
            super().save_overload(*arguments, **options)
        except Exception:
            # numba writes the index first. Left alone, it could point to the code of an older source file.
            self._forget()

    def _forget(self) -> None:
        with suppress(OSError):
            self._index.unlink()
