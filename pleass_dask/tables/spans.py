"""The stretch of a file that one task reads."""

import re
from dataclasses import dataclass


@dataclass
class Span:
    """A file is cut by its size alone. Each format then reads what starts in these bytes.

    A task cannot know how many lines come before its own. So its messages hold `tag` and then a
    line counted from its start, which `resolved` turns into the line of the file.
    """

    index: int = 0
    start: int = 0
    stop: float = float("inf")
    lines: int = 0
    """How many it held, once read."""
    cuts_a_cell: bool = False
    """Whether it was found to end within quotes, so that the file must be read in one piece."""

    @property
    def is_first(self) -> bool:
        """Whether this is the start of the file."""
        return self.index == 0

    @property
    def is_whole(self) -> bool:
        """Whether this is all of the file."""
        return self.is_first and self.stop == float("inf")

    @property
    def tag(self) -> str:
        """What stands before the number of a line."""
        return f"\0{self.index}"

    def take_whole(self) -> bool:
        """For a file that cannot be cut, the first span takes it all. Returns whether this does."""
        if self.is_first:
            self.stop = float("inf")
        return self.is_first


def resolved(message: str, spans: list[Span]) -> str:
    r"""Count a message's lines from the top of the file.

    >>> resolved("line\x001 3", [Span(0, lines=100), Span(1)])
    'line 103'
    """

    def line(match: re.Match[str]) -> str:
        return f" {sum(span.lines for span in spans[: int(match[1])]) + int(match[2])}"

    return re.sub(r"\0(\d+) (\d+)", line, message)
