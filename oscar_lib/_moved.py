"""Old addresses of the names that now live in `oscar_methods` and `oscar_tool`.

Up to version 0.2.0 everything was in `oscar_lib`. Programs written then keep working through the two tables below.
This is the only file in `oscar_lib` that refers to the other two packages, and it loads them only when asked.
"""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from types import ModuleType
from typing import Any

from ._lazy import load

#: Modules that moved whole. A package takes its modules with it.
MODULES = {
    "oscar_lib.analysis": "oscar_tool.analysis",
    "oscar_lib.bounds": "oscar_methods.bounds",
    "oscar_lib.cli": "oscar_tool.cli",
    "oscar_lib.explorer": "oscar_methods.explorer",
    "oscar_lib.race": "oscar_methods.races",
    "oscar_lib.scan": "oscar_methods.imaging.scan",
    "oscar_lib.scan_plots": "oscar_methods.imaging.maps",
    "oscar_lib.stats.balanced": "oscar_methods.stats.balanced",
    "oscar_lib.stats.bank": "oscar_methods.stats.bank",
    "oscar_lib.stats.filtered": "oscar_methods.stats.filtered",
    "oscar_lib.stats.telegraph": "oscar_methods.stats.telegraph",
    "oscar_lib.synthetic": "oscar_tool.synthetic",
    "oscar_lib.theory.calibration": "oscar_methods.planning.calibration",
    "oscar_lib.theory.evaluation": "oscar_methods.planning.performance",
    "oscar_lib.theory.planning": "oscar_methods.planning.plans",
}

#: Names that left a module which is still here, and where each went.
NAMES = {
    "oscar_lib": {
        "Balanced": "oscar_methods",
        "Bank": "oscar_methods",
        "Filtered": "oscar_methods",
        "Scan": "oscar_methods",
        "Telegraph": "oscar_methods",
        "calibrate": "oscar_methods",
        "performance": "oscar_methods",
        "plan": "oscar_methods",
        "detect": "oscar_tool",
        "generate": "oscar_tool",
        "info": "oscar_tool",
    },
    "oscar_lib.chain.lowpass": {"redundancy": "oscar_methods.stats.redundancy"},
    "oscar_lib.plots": {"draw_evidence": "oscar_tool"},
}


def _new_address(module: str) -> str | None:
    for old, new in MODULES.items():
        if module == old or module.startswith(old + "."):
            return new + module.removeprefix(old)
    return None


def attribute(module: str, name: str) -> Any:
    """What ``module.name`` used to be. A module that has lost something calls this from its ``__getattr__``."""
    address = f"{module}.{name}"
    if any(old == address or old.startswith(address + ".") for old in MODULES):
        return import_module(address)
    return load(module, NAMES.get(module, {}), name)


class _Forwarder:
    """An import hook that answers an old address with the very module of the new one, so nothing exists twice."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        new = _new_address(name)
        if new is None or find_spec(new) is None:
            return None
        return ModuleSpec(name, self, loader_state=new)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        """Python's blank module will do, as it is replaced at once."""

    def exec_module(self, module: ModuleType) -> None:
        assert module.__spec__ is not None
        sys.modules[module.__name__] = import_module(module.__spec__.loader_state)


# It must come first. Otherwise Python would find a moved package's files through its new path, and load them again.
sys.meta_path.insert(0, _Forwarder())
