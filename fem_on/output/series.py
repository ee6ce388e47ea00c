"""The table of quantities over time, appended in whole lines."""

import os
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from itertools import takewhile
from pathlib import Path

import numpy as np

from fem_on.arrays import Floats
from fem_on.errors import InputError
from fem_on.output.files import writing

_BUFFER_BYTES = 1 << 15
_BUFFER_SECONDS = 1.0


def ordered(row: Mapping[str, float], columns: Sequence[str]) -> list[float]:
    if len(row) != len(columns) or not all(name in row for name in columns):
        raise ValueError(f"A row has the columns {list(row)}, not {list(columns)}.")
    return [float(row[name]) for name in columns]


class SeriesWriter:
    """Appends rows after the first `size` bytes of a file. `rows` and `size` count buffered rows too."""

    def __init__(self, path: Path, columns: Sequence[str] = (), rows: int = 0, size: int = 0) -> None:
        self.path, self.columns, self.rows = path, tuple(columns), rows
        self._written = size
        self._buffer = bytearray()
        self._flushed = -_BUFFER_SECONDS

    @property
    def size(self) -> int:
        return self._written + len(self._buffer)

    def add(self, row: Mapping[str, float]) -> None:
        if self.size == 0:
            if not all(name.isidentifier() for name in row):
                raise ValueError(f"Column names must be plain words, not {list(row)}.")
            self.columns = tuple(row)
            self._buffer += (",".join(row) + "\n").encode()
        self._buffer += (",".join(map(repr, ordered(row, self.columns))) + "\n").encode()
        self.rows += 1
        if len(self._buffer) > _BUFFER_BYTES or time.monotonic() - self._flushed > _BUFFER_SECONDS:
            self.flush()

    def flush(self) -> None:
        if not self._buffer:
            return
        with writing(self.path):
            descriptor = os.open(self.path, os.O_WRONLY | os.O_CREAT, 0o666)
            try:
                done = 0
                while done < len(self._buffer):
                    done += os.pwrite(descriptor, self._buffer[done:], self._written + done)
            except BaseException:
                with suppress(OSError):  # a full disk takes part of a line before it refuses
                    os.ftruncate(descriptor, self._written)
                raise
            finally:
                os.close(descriptor)
        self._written, self._buffer = self.size, bytearray()
        self._flushed = time.monotonic()


def read_series(path: Path) -> dict[str, Floats]:
    """Columns by name. A last line cut short by a power failure is left out."""
    try:
        with path.open(encoding="utf-8-sig") as file:
            lines = takewhile(lambda line: line.endswith("\n"), file)
            names = next(lines, "").split()
            columns = names[0].split(",") if names else []
            first = next(lines, None)
            if first is None:
                return {name: np.empty(0) for name in columns}
            table = np.loadtxt((line for part in ([first], lines) for line in part), delimiter=",", ndmin=2)
        return dict(zip(columns, table.T, strict=True))
    except FileNotFoundError:
        return {}
    except (OSError, ValueError) as error:
        raise InputError(f"{path} is damaged or was edited. Restore it, or run the case again.") from error
