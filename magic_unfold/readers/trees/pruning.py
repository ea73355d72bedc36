"""Opening a TTree without parsing the branches that are not wanted.

uproot takes half a millisecond for each branch's header, and a melibea tree has thousands. Here
its list of branches steps over the unwanted ones by their byte counts. uproot still parses the
rest, and anything unusual falls back to its whole tree.

An item of that list is stored as follows, with the highest byte first:

    4 bytes   the length of the rest, with the bit `_BYTE_COUNT` set
    4 bytes   its class: `_NEW_CLASS` and then the name, or the place where that name stood
    6 bytes   a length and a version, for the class and again for each base, down to TNamed
    10 bytes  its TObject: a version, a number and flags; 2 more if it `_IS_REFERENCED`
    1 byte    the length of its name, which follows
"""

import re
import struct
from collections.abc import Collection
from contextvars import ContextVar
from itertools import combinations
from typing import Any

import uproot
from uproot.deserialization import read_object_any

_BYTE_COUNT = 0x40000000  # marks a word as a length
_CLASS_MASK = 0x80000000  # marks a word as the place of a class's name
_NEW_CLASS = 0xFFFFFFFF  # the class's name follows
_MAP_OFFSET = 2  # ROOT adds this to every place that it refers to
_IS_REFERENCED = 1 << 4  # among a TObject's flags
# `_NEW_CLASS`, and the name of a class that a branch may hold, which a zero byte ends.
_CLASS_DEFINITION = re.compile(rb"\xff\xff\xff\xff(T(?:Branch|Leaf|Basket)\w*)\x00")
_WORD, _TWO_WORDS = struct.Struct(">I"), struct.Struct(">II")

# The names of the branches to keep, and the constants to look for. uproot cannot pass them on.
_wanted: ContextVar[tuple[frozenset[str], tuple[re.Pattern[bytes], ...]]] = ContextVar("wanted")


def pruned_tree(
    file: Any, name: str, branches: Collection[str], constants: Collection[str] = ()
) -> Any | None:
    """Return a tree with only some flat branches and their parents, or None if that fails.

    A leaf wins over a constant of its name, so a branch that holds one of `constants` anywhere in
    its header is kept too.
    """
    names = frozenset(part for each in branches for part in _parts_of(each))
    token = _wanted.set((names, tuple(map(_as_stored, constants))))
    before = file.file.custom_classes
    try:
        file.file.custom_classes = {**uproot.classes, "TObjArray": Model_TObjArray}
        tree = file[name]
        if any(each in tree.aliases for each in constants):
            return None
        # A jagged branch may refer to a counter that was stepped over.
        ends = [each for each in tree.itervalues(recursive=True) if not each.branches]
        return None if any(each.member("fEntryOffsetLen") for each in ends) else tree
    except Exception:
        return None
    finally:
        file.file.custom_classes = before
        _wanted.reset(token)


def _parts_of(name: str) -> list[str]:
    """Return what a branch or its parents may be called: for a.b, these are a, a.b and b."""
    words = name.split(".")
    return [".".join(words[start:stop]) for start, stop in combinations(range(len(words) + 1), 2)]


def _as_stored(name: str) -> re.Pattern[bytes]:
    """Return a pattern for a name as ROOT stores it, after a byte with its length."""
    letters = name.encode()
    return re.compile(re.escape(bytes([len(letters)]) + letters))


class Model_TObjArray(uproot.models.TObjArray.Model_TObjArray):  # type: ignore[misc]
    """ROOT's TObjArray, less the unwanted branches. uproot requires this name."""

    def read_members(self, chunk: Any, cursor: Any, context: Any, file: Any) -> None:
        """Read the header, then each item that is not an unwanted branch."""
        arguments = (chunk, cursor, context, file, self._file, self._parent)
        self._bases.append(
            uproot.models.TObject.Model_TObject.read(*arguments, concrete=self.concrete)
        )
        self._members["fName"] = cursor.string(chunk, context)
        size, lower = cursor.fields(chunk, _TWO_WORDS, context)
        self._members.update(fSize=size, fLowerBound=lower)
        data = memoryview(chunk.raw_data)
        if (references := _only_references(data, cursor.index, size)) is None:
            self._data = [
                read_object_any(*arguments) for _ in range(size) if not _skip(data, cursor, file)
            ]
        else:  # a tree lists all leaves of its branches once more
            self._data = [cursor.refs[each] for each in references if each in cursor.refs]
            cursor.move_to(cursor.index + size * _WORD.size)


def _only_references(data: memoryview, start: int, size: int) -> tuple[int, ...] | None:
    """Return the places that `size` items refer to, or None unless all are earlier objects."""
    if not size or _WORD.unpack_from(data, start)[0] >= _BYTE_COUNT:
        return None
    words = struct.unpack_from(f">{size}I", data, start)
    return words if min(words) >= _MAP_OFFSET and max(words) < _BYTE_COUNT else None


def _skip(data: memoryview, cursor: Any, file: Any) -> bool:
    """Step over the next item if it is an unwanted branch."""
    start = cursor.index
    (count,) = _WORD.unpack_from(data, start)
    if not count & _BYTE_COUNT or count == _NEW_CLASS:
        return False
    kind, place = _class_at(data, start + 4, cursor, file)
    if not kind.startswith("TBranch"):
        return False
    name = _name_at(data, place).rstrip(".").partition("[")[0]  # "MHillas." or "fPattern[2]"
    end = start + 4 + (count & ~_BYTE_COUNT)
    names, constants = _wanted.get()
    if name in names or any(each.search(data, start, end) for each in constants):
        return False
    cursor.move_to(end)
    return True


def _class_at(data: memoryview, place: int, cursor: Any, file: Any) -> tuple[str, int]:
    """Return the name of an item's class, if a branch may hold it, and the place after it.

    Only the first item of a class names it, and later ones refer back to that place. If that one
    was stepped over, uproot is told here what it would have found.
    """
    if definition := _CLASS_DEFINITION.match(data, place):
        return definition[1].decode(), definition.end()
    reference = _WORD.unpack_from(data, place)[0] & ~_CLASS_MASK
    definition = _CLASS_DEFINITION.match(data, reference + cursor.origin - _MAP_OFFSET)
    kind = definition[1].decode() if definition else ""
    if kind and reference not in cursor.refs:
        cursor.refs[reference] = file.class_named(kind)
    return kind, place + 4


def _name_at(data: memoryview, place: int) -> str:
    """Return the name of the object that starts at a place."""
    while _WORD.unpack_from(data, place)[0] & _BYTE_COUNT:  # the base classes, down to TNamed
        place += 6
    (flags,) = _WORD.unpack_from(data, place + 6)
    place += 12 if flags & _IS_REFERENCED else 10  # its TObject
    length = data[place]
    return bytes(data[place + 1 : place + 1 + length]).decode()
