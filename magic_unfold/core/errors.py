"""Errors and warnings, and the wording they share."""

import difflib
import sys
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

T = TypeVar("T")

_LONGEST_VALUE = 100  # characters of a user's value that a message repeats
_MOST_OPTIONS = 100  # that a message lists: all settings, but not all branches of a tree

_quiet = ContextVar("quiet", default=False)


class UnfoldError(Exception):
    """The input cannot be used. The message gives the cause and the remedy."""


class AnalysisError(UnfoldError):
    """The input is well formed, but the analysis asked for has no answer."""


class UnknownNameError(UnfoldError):
    """The `name` of a branch, a key or the like is not among those that there are."""

    name: str = ""


class UnfoldWarning(UserWarning):
    """A result is doubtful. The same sentence stands in the result's ``warnings``."""


def announce(sentences: Iterable[str], known: Iterable[str] = ()) -> None:
    """Put on screen the sentences not yet `known`. Public functions call this last."""
    if _quiet.get():
        return
    for sentence in sentences:
        if sentence not in known:
            warnings.warn(sentence, UnfoldWarning, stacklevel=_depth_of_user())


def _depth_of_user() -> int:
    """Return the ``stacklevel``, as our caller counts it, of the first line that is not ours."""
    frame, depth = sys._getframe(1), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("magic_unfold."):
        frame, depth = frame.f_back, depth + 1
    return depth


@contextmanager
def quietly() -> Iterator[None]:
    """Hold this thread's announcements back, for a caller that gives all the warnings itself."""
    token = _quiet.set(True)
    try:
        yield
    finally:
        _quiet.reset(token)


def unique(sentences: Iterable[str]) -> tuple[str, ...]:
    """Drop repeats, keeping the order."""
    return tuple(dict.fromkeys(sentences))


def first_few(names: Sequence[str], most: int) -> str:
    """List names for a message: the first few, and how many more there are."""
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


def briefly(value: object) -> str:
    """Quote a user's value for a message. One that fills the screen is named by its type."""
    text = repr(value)
    if isinstance(value, str) or (len(text) <= _LONGEST_VALUE and "\n" not in text):
        return text
    kind = type(value).__name__
    return f"{'an' if kind[0] in 'AEIOU' else 'a'} {kind}"


def unknown(kind: str, name: object, options: Iterable[str]) -> UnfoldError:
    """Return the error for a name that is not among `options`, with the closest as a hint."""
    by_lower = {option.lower(): option for option in options}
    close = difflib.get_close_matches(str(name).lower()[:200], by_lower, n=1)
    hint = f" Did you mean {by_lower[close[0]]!r}?" if close else ""
    listed = first_few(list(by_lower.values()), _MOST_OPTIONS) or "nothing"
    error = UnknownNameError(f"unknown {kind} {briefly(name)}.{hint} Choose from: {listed}.")
    error.name = str(name)
    return error


def reworded(error: UnfoldError, message: str) -> UnfoldError:
    """Return an error of the same class and with the same attributes, but another message."""
    made = type(error)(message)
    made.__dict__.update(error.__dict__)
    return made


def choose(kind: str, name: object, options: Mapping[str, T]) -> T:
    """Look a name up, or raise with a suggestion."""
    if not isinstance(name, str) or name not in options:
        raise unknown(kind, name, options)
    return options[name]


def one_of(kind: str, name: object, options: Iterable[str]) -> str:
    """Return `name` if it is one of `options`, or raise with a suggestion."""
    return choose(kind, name, {option: option for option in options})


@contextmanager
def blame(source: object) -> Iterator[None]:
    """Put the name of a file, or of a place in it, in front of any UnfoldError."""
    try:
        yield
    except UnfoldError as error:
        if str(error).startswith(f"{source}:"):
            raise
        raise reworded(error, f"{source}: {error}") from None


@contextmanager
def reading(path: object, kind: str) -> Iterator[None]:
    """Turn whatever a library raises on a damaged file into an UnfoldError that names it."""
    with blame(path):
        try:
            yield
        except UnfoldError:
            raise
        except Exception as error:
            cause = " ".join(str(error).split())[:160]
            raise UnfoldError(
                f"cannot be read as {kind} ({type(error).__name__}: {cause}). "
                "It may be truncated or damaged: copy or produce it again."
            ) from None
