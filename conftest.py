"""Settings for pytest and for the kernels that nbval starts."""

import os

import pytest

os.environ["TQDM_DISABLE"] = "1"  # a progress bar would be a changed output
os.environ.setdefault("OMP_NUM_THREADS", "1")  # the tests themselves run in parallel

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
    """Before each cell of the paper's notebooks, make the blocked packages unimportable in its kernel."""
    yield  # nbval has now started the kernel
    if item.path.match(PAPER_NOTEBOOKS):
        block = f"__import__('sys').modules.update(dict.fromkeys({BLOCKED}))"
        reply = item.parent.kernel.kc.execute_interactive(block, silent=True, timeout=60)
        assert reply["content"]["status"] == "ok"


@pytest.fixture
def rng():
    import numpy as np

    return np.random.default_rng(0)
