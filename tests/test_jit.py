"""Whatever happens to numba's cache, it costs no more than a compilation."""

import errno
import runpy
import sys

import numba
import pytest
from numba.core.caching import IndexDataCacheFile

from oscar_lib._jit_internals import fewest_wrappers


@pytest.fixture
def start(tmp_path, monkeypatch):
    """Load a kernel as a new process would. Gives its answer for 1, and whether it came from the cache."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    source = tmp_path / "tiny.py"

    def start(increment=1):
        text = f"from oscar_lib._jit import kernel\n@kernel()\ndef add(x):\n    return x + {increment}\n"
        if not source.exists() or source.read_text() != text:
            source.write_text(text)
        add = runpy.run_path(str(source), run_name=__name__)["add"]
        return add(1), bool(add.stats.cache_hits)

    return start


def zero_the_machine_code(data):
    at = max(data.find(b"\x7fELF"), data.find(b"\xcf\xfa\xed\xfe"))  # where it starts, on Linux and on macOS
    return data[: at + 64] + bytes(512) + data[at + 576 :]


@pytest.mark.parametrize(
    ("suffix", "damage"),
    [
        ("nbi", lambda data: b""),
        ("nbi", lambda data: data[:20] + data[:20:-1]),
        ("nbc", lambda data: b""),
        ("nbc", lambda data: data[: len(data) // 2]),
        ("nbc", zero_the_machine_code),
    ],
    ids=["empty index", "garbled index", "empty data", "half the data", "zeros in the code"],
)
def test_a_damaged_cache_is_compiled_again_and_mended(start, tmp_path, suffix, damage):
    start()
    (file,) = tmp_path.rglob(f"*.{suffix}")
    file.write_bytes(damage(file.read_bytes()))
    assert start() == (2, False)
    assert start() == (2, True)


@pytest.mark.parametrize(("failing", "cause"), [("_save_index", errno.EROFS), ("_save_data", errno.ENOSPC)])
def test_a_failed_write_neither_stops_the_run_nor_revives_old_code(start, monkeypatch, failing, cause):
    def refuse(*arguments):
        raise OSError(cause, "cannot write")

    start(increment=1)
    with monkeypatch.context() as disk:
        disk.setattr(IndexDataCacheFile, failing, refuse)
        assert start(increment=10) == (11, False)
    assert start(increment=10) == (11, False)


def test_a_kernel_runs_where_no_folder_can_be_made(start, tmp_path, monkeypatch):
    for name in ("cache", "__pycache__", "home"):
        (tmp_path / name).write_text("a file in the folder's place")
    for variable in ("HOME", "XDG_CACHE_HOME"):
        monkeypatch.setenv(variable, str(tmp_path / "home"))
    assert start() == start() == (2, False)


@pytest.mark.parametrize("internal", ["CompileResultCacheImpl", "FunctionCache", "Cache.__init__"])
def test_a_kernel_runs_if_an_internal_of_numba_is_gone(start, monkeypatch, internal):
    monkeypatch.delitem(sys.modules, "oscar_lib._jit_internals")
    monkeypatch.delattr(f"numba.core.caching.{internal}")
    assert start() == start() == (2, False)


def test_an_option_that_numba_has_dropped_is_not_asked_for(monkeypatch):
    assert fewest_wrappers(inner=True) == {"no_cfunc_wrapper": True, "no_cpython_wrapper": True}
    monkeypatch.setitem(fewest_wrappers.__globals__, "CPUTargetOptions", object)
    assert fewest_wrappers(inner=True) == {}
