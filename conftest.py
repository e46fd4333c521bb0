"""Settings for pytest and for the kernels that nbval starts."""

import gc
import os

import pytest

os.environ["TQDM_DISABLE"] = "1"  # a progress bar would be a changed output
os.environ.setdefault("OMP_NUM_THREADS", "1")  # the tests themselves run in parallel

# By default the garbage collector takes a tenth of the time of imports, compilation and SymPy.
GC_THRESHOLD = 100_000
gc.set_threshold(GC_THRESHOLD)

# nbval draws each figure, but compares no picture. Drawing it again for its files is left to 'make check-figures'.
IN_EACH_KERNEL = f"""
import gc
gc.set_threshold({GC_THRESHOLD})
from oscar_lib import plots
save = plots.save
plots.save = lambda figure, *others, **options: save(None, *others, **options)
"""

# The paper's notebooks must run on oscar_lib alone. dateutil cannot be in this list, because matplotlib needs it;
# tests/test_layout.py holds that oscar_lib itself does not import it.
PAPER_NOTEBOOKS = "0[1-5]_*.ipynb"
BLOCKED = ("oscar_methods", "oscar_tool", "h5py", "nptdms", "pint", "pyarrow", "filelock", "soundfile")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """A notebook's cells share a kernel, so they must all go to one worker."""
    for item in items:
        if item.path.suffix == ".ipynb":
            item.add_marker(pytest.mark.xdist_group(item.path.stem))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_setup(item):
    """Prepare a notebook's kernel. In that of a paper's notebook, make the blocked packages unimportable."""
    yield  # nbval has now started the kernel
    if item.path.suffix != ".ipynb" or item.cell_num:
        return
    code = IN_EACH_KERNEL
    if item.path.match(PAPER_NOTEBOOKS):
        code = f"import sys; sys.modules.update(dict.fromkeys({BLOCKED}))" + code
    reply = item.parent.kernel.kc.execute_interactive(f"exec({code!r}, {{}})", silent=True, timeout=60)
    assert reply["content"]["status"] == "ok"


@pytest.fixture
def rng():
    import numpy as np

    return np.random.default_rng(0)
