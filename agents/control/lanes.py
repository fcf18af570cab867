"""The law's arithmetic, for one unit and for many. The two round alike, down to the last bit.

A lane is one number of each unit: a float for one unit, an array for many. A vector is a list of
floats, or an array with a lane in each row.
"""

from functools import reduce
from operator import add, mul, sub
from typing import Any

import numpy as np

from agents.certificate.controller import Array


class One:
    def same(self, left: Any, right: Any) -> bool:
        return bool(left == right)

    def vectors(self, array: Array) -> Any:
        """`array` has the units on its last axis. For one unit the result is a copy."""
        return array[..., 0].tolist()

    lanes = vectors

    def minus(self, left: Any, right: Any) -> Any:
        return [*map(sub, left, right)]

    def extended(self, vector: Any, lanes: list[Any]) -> Any:
        return vector + lanes

    def add_products(self, start: Any, gains: Any, z: Any) -> Any:
        """From left to right."""
        return reduce(add, map(mul, gains, z), start)

    def clip(self, value: Any, low: Any, high: Any) -> Any:
        return low if value < low else high if value > high else value

    def where(self, condition: Any, then: Any, otherwise: Any) -> Any:
        return then if condition else otherwise

    def any(self, condition: Any) -> bool:
        return bool(condition)

    def join(self, z: Any, v: Any, lanes: list[Any]) -> Any:
        """Two vectors and some lanes, as one entry of a tape."""
        return [*z, *v, *lanes]

    def unroll(self, tape: list[Any]) -> Array:
        """By step, number and unit."""
        return np.array(tape)[..., None]


class Many:
    minus = np.subtract
    where: Any = staticmethod(np.where)

    def __init__(self, size: int, units: int) -> None:
        self._products = np.zeros((size, units))
        self._terms = list(self._products)

    def same(self, left: Array, right: Array) -> bool:
        return left.tobytes() == right.tobytes()

    def vectors(self, array: Array) -> Any:
        return list(array) if array.ndim > 2 else array

    def lanes(self, array: Array) -> Any:
        return list(array)

    def extended(self, vector: Any, lanes: list[Any]) -> Any:
        return np.concatenate((vector, lanes))

    def add_products(self, start: Any, gains: Any, z: Any) -> Any:
        np.multiply(gains, z, self._products)
        return reduce(add, self._terms, start)

    def clip(self, value: Any, low: Any, high: Any) -> Any:
        return np.minimum(np.maximum(value, low), high)

    def any(self, condition: Array) -> bool:
        return 1 in condition.tobytes()

    def join(self, z: Any, v: Any, lanes: list[Any]) -> Any:
        return b"".join((z, v, *lanes))

    def unroll(self, tape: list[Any]) -> Array:
        return np.frombuffer(b"".join(tape)).reshape(len(tape), -1, self._products.shape[1])
