"""``python -m oscar_lib`` is an older spelling of ``oscar``."""

from . import _moved

raise SystemExit(_moved.attribute("oscar_lib", "cli").run())
