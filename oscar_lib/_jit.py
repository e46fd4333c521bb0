"""Compilation of the inner loops, with a cache on disk that can fail without harm."""

import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import numba
from numba.core.caching import CompileResultCacheImpl, FunctionCache

F = TypeVar("F", bound=Callable[..., Any])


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


class _Cache(FunctionCache):
    """numba's cache, except that failing to read or write it only costs a compilation."""

    _impl_class = _CheckedCode

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:  # a damaged file can raise nearly anything
            self._forget()
            return None

    def save_overload(self, signature: Any, result: Any) -> None:
        try:
            super().save_overload(signature, result)
        except Exception:
            # numba writes the index first. Left alone, it could point to the code of an older source file.
            self._forget()

    def _forget(self) -> None:
        with suppress(OSError):
            Path(self.cache_path, f"{self._impl.filename_base}.nbi").unlink()


def kernel(*, inner: bool = False, **options: Any) -> Callable[[F], F]:
    """Compile with numba, cached beside the source or else in the user's cache folder.

    numba refreshes a cache only when the kernel's own file changes, so a kernel must not call
    one from another file. An `inner` one compiles sooner, but only other kernels may call it.
    """
    settings: dict[str, Any] = {"nogil": True, "error_model": "numpy"}
    settings |= {"no_cfunc_wrapper": True, "no_cpython_wrapper": inner, **options}

    def compile_(function: F) -> Any:
        compiled = numba.njit(**settings)(function)
        with suppress(RuntimeError, OSError):  # no folder is writable
            compiled._cache = _Cache(function)
        return compiled

    return compile_
