"""Makes the arrays of a frozen dataclass as immutable as its fields."""

from typing import Any

import numpy as np
from scipy import sparse


class ReadOnly:
    def __post_init__(self) -> None:
        for value in vars(self).values():
            if isinstance(value, np.ndarray):
                value.setflags(write=False)
            elif isinstance(value, sparse.csr_array):
                value.sum_duplicates()  # Else SciPy would try to do it later, in place.
                for part in (value.data, value.indices, value.indptr):
                    part.setflags(write=False)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.__post_init__()
