"""Compilation of the inner loops, with a cache on disk that can fail without harm."""

from collections.abc import Callable
from typing import Any, TypeVar

import numba

F = TypeVar("F", bound=Callable[..., Any])


def kernel(*, inner: bool = False, **options: Any) -> Callable[[F], F]:
    """Compile with numba, cached beside the source or else in the user's cache folder.

    numba refreshes a cache only when the kernel's own file changes, so a kernel must not call
    one from another file. An `inner` one compiles sooner, but only other kernels may call it.
    """
    settings: dict[str, Any] = {"nogil": True, "error_model": "numpy", **options}

    def compile_(function: F) -> Any:
        try:
            from ._jit_internals import Cache, fewest_wrappers

            compiled: Any = numba.njit(**fewest_wrappers(inner) | settings)(function)
            compiled._cache = Cache(function)
            return compiled
        except Exception:  # no folder is writable, or numba's internals have changed
            return numba.njit(**settings)(function)

    return compile_
