"""What the user is told about a file or an option, on standard error."""

import difflib
import sys
from collections.abc import Iterable, Sequence

MOST_LISTED = 12


class Mistake(Exception):
    """Something wrong with a file or an option. Its text names the cause and the remedy."""


def say(message: str) -> None:
    from tqdm import tqdm

    tqdm.write(printable(message), file=sys.stderr)  # above any progress bar


def printable(text: str) -> str:
    """Replace the control characters of a file's text, which a terminal would obey."""
    return "".join(c if c == "\n" or c.isprintable() else " " for c in text)


def count(n: int, noun: str) -> str:
    return f"{n:,} {noun}{'' if n == 1 else 's'}"


def listing(items: Sequence[str], most: int = MOST_LISTED) -> str:
    """Join items with commas, and cut a long list short."""
    rest = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(items[:most]) + rest


def quoted(text: str, most: int = 40) -> str:
    return repr(text if len(text) <= most else text[:most] + "...")


def first_line(error: BaseException) -> str:
    """Return the gist of a library's message."""
    return str(error).strip().partition("\n")[0][:200]


def suggestion(name: str, known: Iterable[str]) -> str:
    """Return a question that offers the known name nearest to a misspelt one, if one is near."""
    spellings = {candidate.casefold(): candidate for candidate in known}
    near = difflib.get_close_matches(name.casefold(), spellings, n=1)
    return f" Did you mean {spellings[near[0]]!r}?" if near else ""
