"""The operators, functions and constants of a formula, and what they give where undefined.

ROOT's own functions never give NaN: x/0, log(0) and acos(2) are 0, and sqrt(-4) is 2. Those of
TMath are the C library's, and do.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from magic_unfold.core.errors import UnfoldError, unknown

_LARGEST_EXPONENT = 700  # ROOT's exp stops here
_EXACT_INTEGERS = 2.0**53  # beyond this a double has lost its lowest bits
_BITS = 64
NOT_FINITE = "a function or a power has no finite value, and gives NaN or infinity as in ROOT"


@dataclass(frozen=True)
class Operation:
    """A function of doubles. `undefined` marks the arguments for which `cause` is reported."""

    function: Callable[..., Any]
    undefined: Callable[..., Any] | None = None
    cause: str = ""
    instead: Callable[..., Any] | None = None  # the value there, if not the function's own


def _zero_where(function: Callable[..., Any], where: Callable[..., Any], what: str) -> Operation:
    """Return an operation that gives 0 and reports `what`, for arguments that `where` marks."""
    return Operation(function, where, f"{what}, which gives 0 as in ROOT", lambda *_: 0.0)


def _unsigned(value: Any) -> Any:
    """Convert as C does on the machines that ROOT runs on: negative numbers wrap around."""
    value = np.asarray(value)
    return np.where(value < 0, value.astype(np.int64).astype(np.uint64), value.astype(np.uint64))


def _bitwise(function: Callable[..., Any], is_shift: bool = False) -> Operation:
    """Return an operation on the bits of two doubles, taken as unsigned integers of 64 bits."""

    def apply(a: Any, b: Any) -> Any:
        second = _unsigned(b) % np.uint64(_BITS) if is_shift else _unsigned(b)
        return function(_unsigned(a), second).astype(float)

    def undefined(a: Any, b: Any) -> Any:
        sound = (b > -1) & (b < _BITS) if is_shift else np.abs(b) <= _EXACT_INTEGERS
        return ~(sound & (np.abs(a) <= _EXACT_INTEGERS))

    return Operation(
        apply, undefined, "a bit operator meets NaN, more than 53 bits or a shift outside 0 to 63"
    )


def _error_function(name: str) -> Callable[[Any], Any]:
    """Return erf or erfc, which imports scipy only when it is called."""

    def apply(x: Any) -> Any:
        from scipy import special

        return getattr(special, name)(x)

    return apply


# This table and the next ones are by name and number of arguments.
OPERATORS: dict[tuple[str, int], Operation] = {
    ("+", 1): Operation(np.positive),
    ("-", 1): Operation(np.negative),
    ("!", 1): Operation(np.logical_not),
    ("+", 2): Operation(np.add),
    ("-", 2): Operation(np.subtract),
    ("*", 2): Operation(np.multiply),
    ("/", 2): _zero_where(np.divide, lambda _, b: b == 0, "a number is divided by zero"),
    ("%", 2): Operation(
        lambda a, b: np.fmod(np.trunc(a), np.trunc(b)) + 0.0,  # an integer has no -0
        lambda a, b: ~((np.abs(b) >= 1) & (np.abs(a) <= _EXACT_INTEGERS)),
        "% meets a divisor of 0 or NaN, which gives NaN, or a number of more than 53 bits",
    ),
    ("^", 2): Operation(np.power, cause=NOT_FINITE),
    ("<", 2): Operation(np.less),
    ("<=", 2): Operation(np.less_equal),
    (">", 2): Operation(np.greater),
    (">=", 2): Operation(np.greater_equal),
    ("==", 2): Operation(np.equal),
    ("!=", 2): Operation(np.not_equal),
    ("&", 2): _bitwise(np.bitwise_and),
    ("|", 2): _bitwise(np.bitwise_or),
    ("<<", 2): _bitwise(np.left_shift, is_shift=True),
    (">>", 2): _bitwise(np.right_shift, is_shift=True),
}

_ALWAYS_DEFINED: dict[tuple[str, int], Callable[..., Any]] = {
    **{(name, 1): getattr(np, name) for name in ("abs", "sin", "cos", "tan", "tanh")},
    **{(name, 1): getattr(np, name) for name in ("atan", "asinh", "floor", "ceil")},
    **{(name, 1): _error_function(name) for name in ("erf", "erfc")},
    ("sq", 1): np.square,
    ("int", 1): lambda x: np.trunc(x) + 0.0,
    ("nint", 1): lambda x: np.rint(x) + 0.0,  # halves go to the even number
    ("round", 1): lambda x: np.trunc(x) + np.trunc(2 * (x - np.trunc(x))),  # halves go away from 0
    ("sign", 1): lambda x: np.where(x < 0, -1.0, 1.0),
    ("sign", 2): np.copysign,
    ("isnan", 1): np.isnan,
    ("finite", 1): np.isfinite,
    ("atan2", 2): np.atan2,
    ("hypot", 2): np.hypot,
    ("min", 2): lambda a, b: np.where(a <= b, a, b),
    ("max", 2): lambda a, b: np.where(a >= b, a, b),
}
_MAY_NOT_BE_FINITE = (
    *((name, 1) for name in ("sqrt", "exp", "log", "log2", "log10")),
    *((name, 1) for name in ("asin", "acos", "sinh", "cosh", "acosh", "atanh")),
    ("pow", 2),
    ("fmod", 2),
)
# The functions as TMath:: and std:: have them.
_C_LIBRARY = {
    **{key: Operation(function) for key, function in _ALWAYS_DEFINED.items()},
    **{key: Operation(getattr(np, key[0]), cause=NOT_FINITE) for key in _MAY_NOT_BE_FINITE},
}
# These take their place if the name is written exactly so, as log and not as TMath::Log.
_ROOTS_OWN = {
    **{
        (name, 1): _zero_where(
            getattr(np, name), lambda x: ~(x > 0), f"{name} meets a number that is not positive"
        )
        for name in ("log", "log10")
    },
    **{
        (name, 1): _zero_where(
            getattr(np, name), lambda x: np.abs(x) > 1, f"{name} meets a number beyond ±1"
        )
        for name in ("asin", "acos", "atanh")
    },
    ("acosh", 1): _zero_where(np.acosh, lambda x: x < 1, "acosh meets a number below 1"),
    ("sqrt", 1): Operation(
        np.sqrt,
        lambda x: x < 0,
        "sqrt meets a negative number, whose sign is dropped as in ROOT",
        lambda x: np.sqrt(-x),
    ),
    ("exp", 1): Operation(
        lambda x: np.where(x < -_LARGEST_EXPONENT, 0.0, np.exp(np.minimum(x, _LARGEST_EXPONENT))),
        lambda x: x > _LARGEST_EXPONENT,
        f"exp overflows, and gives exp({_LARGEST_EXPONENT}) as in ROOT",
    ),
    # These differ from TMath's in which argument they return beside a NaN.
    ("min", 2): Operation(lambda a, b: np.where(b < a, b, a)),
    ("max", 2): Operation(lambda a, b: np.where(a < b, b, a)),
}
_SPELLINGS = {
    **{f"arc{name}": f"a{name}" for name in ("sin", "cos", "tan", "tan2")},
    "fabs": "abs",
    "ln": "log",
    "power": "pow",
}

_MATHEMATICAL = {
    "pi": math.pi,
    "twopi": math.tau,
    "piover2": math.pi / 2,
    "piover4": math.pi / 4,
    "invpi": 1 / math.pi,
    "sqrt2": math.sqrt(2),
    "ln10": math.log(10),
    "infinity": math.inf,
    **dict.fromkeys(("loge", "log10e"), math.log10(math.e)),
    **dict.fromkeys(("radtodeg", "rad2deg"), 180 / math.pi),
    **dict.fromkeys(("degtorad", "deg2rad"), math.pi / 180),
    **dict.fromkeys(("exp1", "e_num", "e_number", "e_euler"), math.e),
    "inf": math.inf,
}
# Names that stand for a number in a tree that has no such branch.
CONSTANTS = {
    **_MATHEMATICAL,
    "π": math.pi,
    **dict.fromkeys(("true", "True", "kTRUE"), 1.0),
    **dict.fromkeys(("false", "False", "kFALSE"), 0.0),
}
# Those that are called, as TMath::Pi(). The physical ones are the exact values of the SI.
_CALLED_CONSTANTS = {
    **_MATHEMATICAL,
    "e": math.e,
    "eulergamma": np.euler_gamma,
    "c": 299_792_458.0,
    "ccgs": 29_979_245_800.0,
    "h": 6.626_070_15e-34,
    "hbar": 6.626_070_15e-34 / math.tau,
    "hc": 6.626_070_15e-34 * 299_792_458.0,
    "k": 1.380_649e-23,
    "na": 6.022_140_76e23,
    "qe": 1.602_176_634e-19,
}
# Functions whose argument has a loop over elements of its own.
LIST_FUNCTIONS = {
    **{(name, 1): f"{name.title()}$" for name in ("sum", "min", "max", "length")},
    ("minif", 2): "MinIf$",
    ("maxif", 2): "MaxIf$",
    ("alt", 2): "Alt$",
}


def function(name: str, count: int) -> Operation | str | float:
    """Return what a call stands for: an operation, the name of a list function, or a constant."""
    namespace, _, short = name.lower().rpartition("::")
    key = (_SPELLINGS.get(short, short).removesuffix("$"), count)
    if namespace in ("", "tmath", "std"):
        if not namespace and key in LIST_FUNCTIONS:
            return LIST_FUNCTIONS[key]
        if count == 0 and short in _CALLED_CONSTANTS:
            return _CALLED_CONSTANTS[short]
        if key in _C_LIBRARY and not name.endswith("$"):
            return _ROOTS_OWN[key] if (name, count) in _ROOTS_OWN else _C_LIBRARY[key]
    if "." in name:
        raise UnfoldError(
            f"{name}() calls a method, which needs the class's own code. Use its data members, "
            "or Length$ for the size of a list."
        )
    names = [each for each, number in _C_LIBRARY if number == count]
    names += [each for (_, number), each in LIST_FUNCTIONS.items() if number == count]
    names += [f"TMath::{each}" for each in ("Pi", "TwoPi", "E", "RadToDeg") if count == 0]
    raise unknown(f"function of {count} arguments", name, names)
