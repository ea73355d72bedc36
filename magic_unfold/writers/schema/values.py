"""How numbers and arrays stand in strict JSON, which has no NaN and no infinity."""

import base64
import math
import zlib
from typing import Any

import numpy as np

from magic_unfold.core.caps import MAX_CELLS
from magic_unfold.core.provenance import plain


class Value:
    """A value in memory, of a type that knows its form in JSON."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def to_json(self) -> Any:
        """Return what stands in the file."""
        raise NotImplementedError

    @staticmethod
    def from_json(data: Any) -> Any:
        """Return the value, or raise ValueError or TypeError."""
        raise NotImplementedError


class Number(Value):
    """A float. One that is not finite is written as null, and read as NaN."""

    def to_json(self) -> Any:
        """Return what stands in the file."""
        return plain(self.value)

    @staticmethod
    def from_json(data: Any) -> Any:
        """Return the value."""
        if data is not None and type(data) not in (int, float):
            raise TypeError("Expected a number")
        return math.nan if data is None else data


class UpperEnd(Number):
    """A limit, for which null is an end at infinity."""

    @staticmethod
    def from_json(data: Any) -> Any:
        """Return the value."""
        return math.inf if data is None else Number.from_json(data)


class Numbers(Value):
    """An array of `Number`, as nested lists."""

    def to_json(self) -> Any:
        """Return what stands in the file."""
        array = np.asarray(self.value)
        finite = np.isfinite(array)
        if not finite.all():
            array = np.where(finite, array.astype(object), np.array(None))
        return array.tolist()

    @staticmethod
    def from_json(data: Any) -> Any:
        """Return the value."""
        if not isinstance(data, list):
            raise TypeError("Expected an array of numbers")
        try:
            return np.array(data, float)
        except (TypeError, ValueError):
            raise ValueError("Expected numbers in a regular array") from None


class UpperEnds(Numbers):
    """An array of limits, in which null is an end at infinity."""

    @staticmethod
    def from_json(data: Any) -> Any:
        """Return the value."""
        return np.nan_to_num(Numbers.from_json(data), nan=np.inf)


class Flags(Numbers):
    """An array of true and false."""

    @staticmethod
    def from_json(data: Any) -> Any:
        """Return the value."""
        array = Numbers.from_json(data)
        if not np.isin(array, (0, 1)).all():
            raise ValueError("Expected an array of true and false")
        return array.astype(bool)


class Intervals(Numbers):
    """Pairs of a start and a stop, as [interval, 2]. There may be none."""

    @staticmethod
    def from_json(data: Any) -> Any:
        """Return the value."""
        array = Numbers.from_json(data) if data != [] else np.zeros((0, 2))
        if array.shape[1:] != (2,) or not (array[:, 0] <= array[:, 1]).all():
            raise ValueError("Expected pairs of a start and a later stop")
        return array


class Packed(Numbers):
    """An array of finite numbers, compressed if it has several axes. For large arrays."""

    def to_json(self) -> Any:
        """Return what stands in the file."""
        array = np.asarray(self.value)
        if array.ndim < 2:
            return super().to_json()
        packed = base64.b64encode(zlib.compress(array.astype("<f8").tobytes(), 1))
        return {"shape": list(array.shape), "float64_zlib_base64": packed.decode()}

    @staticmethod
    def from_json(data: Any) -> Any:
        """Return the value."""
        array = _unpacked(data) if isinstance(data, dict) else Numbers.from_json(data)
        if not np.isfinite(array).all():
            raise ValueError("Expected finite numbers")
        return array


def _unpacked(data: dict[str, Any]) -> Any:
    stream = zlib.decompressobj()
    try:
        raw = stream.decompress(base64.b64decode(data["float64_zlib_base64"]), 8 * MAX_CELLS + 1)
        if stream.eof:  # only then was the checksum tested
            return np.frombuffer(raw, "<f8").reshape(data["shape"])
    except (KeyError, TypeError, ValueError, zlib.error):
        pass
    raise ValueError("A compressed array is not whole")
