"""How long a classic netCDF file must be. Its library reads what a cut one lacks as zeros."""

import math
from pathlib import Path

_VALUE_BYTES = (0, 1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8)  # by the number of the type


def promised_bytes(path: Path) -> int:
    """Give the end of the last value that the header places. The library must have accepted it."""
    with path.open("rb") as file:
        version = file.read(4)[3]
        wide = 8 if version == 5 else 4

        def number(size: int = wide) -> int:
            if len(raw := file.read(size)) < size:
                raise EOFError("its header ends early")
            return int.from_bytes(raw, "big")

        def skip(size: int) -> None:
            file.seek(size + -size % 4, 1)

        def entries() -> range:
            number(4)  # the list's tag
            return range(number())

        def skip_attributes() -> None:
            for _ in entries():
                skip(number())
                skip(_VALUE_BYTES[number(4)] * number())

        records, lengths = number(), []
        for _ in entries():
            skip(number())
            lengths.append(number())
        skip_attributes()
        variables = []
        for _ in entries():
            skip(number())
            shape = [lengths[number()] for _ in range(number())]
            skip_attributes()
            size = _VALUE_BYTES[number(4)] * math.prod(filter(None, shape))
            number()  # the size again, which overflows in a large file
            variables.append((number(4 if version == 1 else 8), size, shape[:1] == [0]))
    # A record holds a slice of each variable along the unlimited dimension, padded if several.
    slices = [size for _, size, in_records in variables if in_records]
    stride = sum(size + -size % 4 * (len(slices) > 1) for size in slices)
    further = 0 if records == 256**wide - 1 else (records - 1) * stride  # all ones: not counted
    return max((at + size + further * in_records for at, size, in_records in variables), default=0)
