"""The paper's theory: Wald's formulas, the appendix's series, and symbolic checks of both."""

from functools import partial

from .. import _moved

__getattr__ = partial(_moved.attribute, __name__)
