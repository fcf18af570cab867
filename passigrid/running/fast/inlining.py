"""How numba is to treat the plain functions that the compiled loop calls."""

from typing import Any

from numba.extending import register_jitable

# With no counting of references, which would cost more than the arithmetic.
CALLED: Any = {"_nrt": False, "error_model": "numpy"}
INLINED: Any = CALLED | {"forceinline": True}
jitable = register_jitable(**INLINED)
