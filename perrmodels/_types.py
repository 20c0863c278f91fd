"""Aliases for annotations: of arrays, and of the choices that several models offer.

Those of arrays tell the reader what an array holds. The type checker is not told, since NumPy's
stubs take a weighted `bincount` for integers and a dot product for an array.
"""

from typing import Any, Literal

from numpy.typing import NDArray

Floats = NDArray[Any]
Ints = NDArray[Any]
Bools = NDArray[Any]

CovType = Literal["cluster", "jackknife", "nonrobust"]
Missing = Literal["drop", "raise"]
Ties = Literal["efron", "breslow"]
