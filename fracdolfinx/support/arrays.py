"""Names for the array types that cross module borders."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

# NumPy's stubs cannot follow a precision through arithmetic, so the names alone carry it.
type Floats = NDArray[Any]
type Complexes = NDArray[Any]
type Indices = NDArray[Any]
type Mask = NDArray[np.bool_]
