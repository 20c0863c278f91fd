"""Array aliases for annotations.

They tell the reader what an array holds. The type checker is not told, since NumPy's stubs take a
weighted `bincount` for integers and a dot product for an array.
"""

from typing import Any

from numpy.typing import NDArray

Floats = NDArray[Any]
Ints = NDArray[Any]
Bools = NDArray[Any]
