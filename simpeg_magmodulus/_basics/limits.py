"""The most that a file may hold, so that a damaged or outsized one is refused quickly.

Each is some twenty times or more what a large airborne survey needs: a million stations in 50 MB.
"""

FILE_BYTES = 2_000_000_000  # of text, of what an archive unpacks to, or of a stored file's arrays
LINE_CHARACTERS = 1_000_000
COLUMNS = 5_000
ROWS = 20_000_000  # lines of a table, or nodes of a grid that are read at once
CELLS = 50_000_000
STORED_ARRAYS = 100_000
# Survey files shrink by up to about 30 times. One that grows by far more than that is refused as
# soon as it passes EXPANSION_FREE_BYTES, rather than after the minutes that FILE_BYTES may take.
EXPANSION = 200
EXPANSION_FREE_BYTES = 100_000_000


class LimitError(ValueError):
    """A file is past one of the limits."""


def check_limit(found: float, limit: int, what: str, remedy: str) -> None:
    """Refuse a count that is past its limit. `what` is its plural noun."""
    if found > limit:
        raise LimitError(f"The file has more than the limit of {limit:,} {what}. {remedy}")
