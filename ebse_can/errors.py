"""The errors that users are meant to read. Each names a place, a cause and a cure."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches


class EbseError(Exception):
    """A run failed for a reason that its message explains."""

    exit_status = 1


class InputError(EbseError):
    """A file, a name or an option is wrong."""

    exit_status = 2


class DesignError(EbseError):
    """The files are well formed, but the network that they describe cannot work."""


def suggest(name: str, known: Iterable[str]) -> str:
    """Return the cure for an unknown name: the nearest known one, or the list."""
    names = list(known)
    by_case = {each.casefold(): each for each in names}
    near = get_close_matches(name.casefold(), by_case, n=1, cutoff=0.7)
    if near:
        return f"Did you mean {by_case[near[0]]!r}?"
    if not names:
        return "There are none to choose from, so remove it."
    return f"Choose from: {', '.join(names[:20])}{', ...' if len(names) > 20 else ''}."


@contextmanager
def missing_extra(extra: str) -> Iterator[None]:
    """Wrap the import of an optional library, whose absence must disable only its own feature."""
    try:
        yield
    except ModuleNotFoundError as error:
        raise InputError(
            f"This needs {error.name}, which is not installed. In the project's folder, run: "
            f"pip install '.[{extra}]'"
        ) from None
