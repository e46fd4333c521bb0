"""The paper's statistics: how evidence accumulates. Each is one file that extends `base.Statistic`."""

from functools import partial

from .. import _moved

__getattr__ = partial(_moved.attribute, __name__)
