"""Giving a public function the signature and the help that the declarations of its settings imply.

A setting's default in a signature is None, as in `Declared.of`: any other value would count as
given, and override a card's.
"""

import inspect
import textwrap
from collections.abc import Callable, Iterable, Mapping
from functools import wraps
from inspect import Parameter, Signature
from typing import Any, ParamSpec, TypeVar

from magic_unfold.core.errors import UnfoldError, unknown
from magic_unfold.settings.analysis import Settings
from magic_unfold.settings.declaration import Declared, declared, defaults
from magic_unfold.settings.reading import ReadOptions

P = ParamSpec("P")
T = TypeVar("T")

_EXAMPLES = "\n\nExamples\n--------\n"
_WIDTH = 96  # of a docstring's lines, less their indentation


class KeywordError(UnfoldError, TypeError):
    """A function has no argument of that name. It is also the TypeError that Python would raise."""


def public(
    *groups: type[Declared],
    only: Iterable[str] | None = None,
    also: Iterable[str] = (),
    is_open: bool = False,
) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Make a function name all its keywords, and refuse any other with the nearest name.

    Parameters
    ----------
    *groups : type
        The settings that its ``**`` stands for. They join its signature, so that they complete in
        IPython, and its docstring, as "Other Parameters".
    only : iterable of str, optional
        Those of them that it takes, if not all.
    also : iterable of str
        Further names that its ``**`` stands for, which its docstring describes.
    is_open : bool
        Keep the ``**`` too. Releases up to 0.3 had it, and let any keyword pass that is None.
    """

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        written = inspect.signature(function)
        group_of = {name: group for group in groups[::-1] for name in declared(group)}
        names = only or dict.fromkeys(name for group in groups for name in declared(group))
        added = {name: group_of[name] for name in names if name not in written.parameters}
        signature = _with_keywords(written, [*added, *also], is_open)
        keywords = _keywords(signature)

        @wraps(function)
        def checked(*args: P.args, **given: P.kwargs) -> T:
            for name, value in given.items():
                if name not in keywords and not (is_open and value is None):
                    raise _refusal(function.__name__, name, keywords)
            return function(*args, **given)

        checked.__signature__ = signature  # type: ignore[attr-defined]
        if added and function.__doc__:
            checked.__doc__ = _with_help(function.__doc__, added)
        return checked

    return decorate


def _with_keywords(written: Signature, names: list[str], is_open: bool) -> Signature:
    """Put keywords in the place of a signature's ``**``, or in front of it."""
    own = [each for each in written.parameters.values() if each.kind is not each.VAR_KEYWORD]
    rest = [each for each in written.parameters.values() if each.kind is each.VAR_KEYWORD]
    added = [Parameter(name, Parameter.KEYWORD_ONLY, default=None) for name in names]
    return written.replace(parameters=[*own, *added, *(rest if is_open else [])])


def _keywords(signature: Signature) -> list[str]:
    """Return the names by which a function or a method takes its arguments."""
    named = (x.name for x in signature.parameters.values() if x.kind is not x.VAR_KEYWORD)
    return [name for name in named if name not in ("self", "cls")]


def _refusal(function: str, name: str, keywords: list[str]) -> KeywordError:
    """Return the error for an unknown keyword. One that another function takes is sent there."""
    message = str(unknown("setting", name, keywords))
    home = "read" if name in declared(ReadOptions) else "run" if name in declared(Settings) else ""
    if home:
        message = message.replace(".", f": it is one of {home}, but not of {function}.", 1)
    return KeywordError(message)


def _with_help(docstring: str, added: Mapping[str, type[Declared]]) -> str:
    """Describe the added settings in a numpydoc docstring, in front of its examples."""
    before, heading, examples = inspect.cleandoc(docstring).partition(_EXAMPLES)
    entries = "\n".join(_entry(name, group) for name, group in added.items())
    return f"{before}\n\nOther Parameters\n----------------\n{entries}{heading}{examples}\n"


def _entry(name: str, group: type[Declared]) -> str:
    about, default = declared(group)[name], defaults(group)[name]
    text = f"{about.help}."
    text += f" A plain number is in {about.unit}." if about.unit else ""
    text += f" By default {default!r}." if _is_worth_stating(default) else ""
    lines = textwrap.wrap(text, _WIDTH) if len(text) > _WIDTH else [text]
    heading = f"{name} : {about.kind.in_python}" if about.kind.in_python else name
    return "\n    ".join([heading, *lines])


def _is_worth_stating(default: Any) -> bool:
    """Tell a default such as 0.95 from one that only stands for nothing, as None, {} or False."""
    return isinstance(default, float) or bool(default)
