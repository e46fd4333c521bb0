"""A pytest plugin that 'make test' loads before nbval, to spare each process a second or two."""

import sys

# nbformat's validator would load this optional grammar of web addresses, and not use it.
sys.modules["rfc3987_syntax"] = None  # type: ignore[assignment]
