"""The sections of a Gmsh mesh file. Damage shows as a ValueError or an IndexError.

`dtypes` gives the binary form of each kind of number, and is None for a text file.
"""

from collections import defaultdict

import numpy as np

from fem_on.arrays import Floats, Integers
from fem_on.errors import InputError
from fem_on.geometry.raw import VOLUME, whole
from fem_on.geometry.readers.plain import numbers

# Each element type's nodes, corners and order.
TYPES = {
    15: (1, 1, 1),
    **{kind: (p + 1, 2, p) for p, kind in enumerate([1, 8, 26, 27, 28, *range(62, 67)], 1)},
    **{kind: ((p + 1) * (p + 2) // 2, 3, p) for p, kind in enumerate([2, 9, 21, 23, 25, *range(42, 47)], 1)},
    **{kind: (3 * p, 3, p) for p, kind in enumerate([20, 22, 24, *range(52, 57)], 3)},
    **{kind: ((p + 1) ** 2, 4, p) for p, kind in enumerate([3, 10, 36, 37, 38, *range(47, 52)], 1)},
    **{kind: (4 * p, 4, p) for p, kind in enumerate([16, 39, 40, 41, *range(57, 62)], 2)},
}
_SOLIDS = {4, 5, 6, 7, *range(11, 15), 17, 18, 19, *range(29, 34), *range(71, 84), *range(90, 133)}

type Elements = list[tuple[int, Integers]]  # a type, and rows of an element's tag and its nodes' tags


class _Stream:
    """A section's numbers. Kinds are "i" for int, "s" for size_t and "d" for double."""

    def __init__(self, body: bytes, dtypes: dict[str, str] | None) -> None:
        self.body, self.dtypes, self.position = body, dtypes, 0
        self.values = np.empty(0) if dtypes else numbers(body.decode(errors="replace").split())

    @property
    def done(self) -> bool:
        return not self.body[self.position :].strip() if self.dtypes else self.position == len(self.values)

    def rows(self, count: int, *columns: tuple[str, int]) -> list[Floats]:
        """Rows made of runs of each (kind, width), as one array for each run."""
        if count < 0:
            raise ValueError
        if self.dtypes:
            dtype = np.dtype([("", self.dtypes[kind], (width,)) for kind, width in columns])
            table = np.frombuffer(self.body, dtype, count, self.position)
            self.position += table.nbytes
            runs = [table[name] for name in dtype.names or ()]
        else:
            ends = np.cumsum([width for _, width in columns])
            start, self.position = self.position, self.position + count * int(ends[-1])
            runs = np.hsplit(self.values[start : self.position].reshape(count, ends[-1]), ends[:-1])
        return [
            run.astype(float) if kind == "d" else whole(run)
            for run, (kind, _) in zip(runs, columns, strict=True)
        ]

    def counts(self, kinds: str) -> list[int]:
        return [int(run[0, 0]) for run in self.rows(1, *((kind, 1) for kind in kinds))]


def read_nodes(
    body: bytes, version: float, dtypes: dict[str, str] | None, parametric: bool
) -> list[list[Floats]]:
    if version < 4:
        count, body = body.split(b"\n", 1)
        if parametric and not dtypes:
            body = b" ".join(word for line in body.splitlines() for word in line.split()[:4])
        elif parametric and dtypes:
            body = _without_parameters(body, int(count), dtypes["i"])
        stream = _Stream(body, dtypes)
        found = [stream.rows(int(count), ("i", 1), ("d", 3))]
    else:
        stream, found = _Stream(body, dtypes), []
        for _ in range(stream.counts("ssss" if version > 4 else "ss")[0]):
            first, second, extra, size = stream.counts("iiis")
            if version > 4:
                found.append(stream.rows(size, ("s", 1)) + stream.rows(size, ("d", 3 + extra * first)))
            else:
                found.append(stream.rows(size, ("i", 1), ("d", 3 + extra * second)))
    if not stream.done:
        raise ValueError
    return found


def _without_parameters(body: bytes, count: int, integer: str) -> bytes:
    """After its tag and place, a binary node has its entity's dimension and tag, and its place in that."""
    nodes, start = [], 0
    for _ in range(count):
        nodes.append(body[start : start + 28])
        dim = int(np.frombuffer(body, integer, 1, start + 28)[0])
        start += 36 + 8 * dim * (dim in (1, 2))
    return b"".join(nodes) + body[start:]


def _size(kind: int) -> int:
    if kind in _SOLIDS:
        raise InputError(VOLUME)
    if kind not in TYPES:
        raise InputError(f"Elements of type {kind} cannot be used. Mesh with triangles or quadrilaterals.")
    return TYPES[kind][0]


def read_elements_4(body: bytes, version: float, dtypes: dict[str, str] | None) -> Elements:
    stream, found = _Stream(body, dtypes), []
    for _ in range(stream.counts("ssss" if version > 4 else "ss")[0]):
        _, _, kind, count = stream.counts("iiis")
        found.append((kind, stream.rows(count, ("s" if version > 4 else "i", 1 + _size(kind)))[0]))
    if not stream.done:
        raise ValueError
    return found


def read_elements_2(body: bytes, version: float, dtypes: dict[str, str] | None) -> Elements:
    total, body = body.split(b"\n", 1)
    rows = defaultdict(list)
    if dtypes:
        values, position = np.frombuffer(body, dtypes["i"], len(body) // 4).tolist(), 0
        while position < len(values):
            kind, count, labels = values[position : position + 3]
            position, width = position + 3, 1 + labels + _size(kind)
            if min(count, labels) < 0 or position + count * width > len(values):
                raise ValueError
            for start in range(position, position + count * width, width):
                rows[kind].append([values[start], *values[start + 1 + labels : start + width]])
            position += count * width
    else:
        for line in body.splitlines():
            tag, kind, labels, *rest = map(int, line.split())
            rows[kind].append([tag, *rest[labels:]])
    if sum(map(len, rows.values())) != int(total):
        raise ValueError
    return [
        (kind, np.array(some, np.int64).reshape(len(some), 1 + _size(kind))) for kind, some in rows.items()
    ]


def read_view(
    section: str, body: bytes, dtypes: dict[str, str] | None
) -> tuple[str, int, Integers, list[Floats]]:
    """A view's name and step, the tags that it covers, and their values."""
    headers = []
    for _ in range(3):
        count, body = body.split(b"\n", 1)
        *lines, body = body.split(b"\n", int(count))
        headers.append(lines)
    name = headers[0][0].decode(errors="replace").strip().strip('"') if headers[0] else ""
    step, width, size = map(int, headers[2][:3])
    stream = _Stream(body, dtypes)
    if section != "ElementNodeData":
        tags, values = stream.rows(size, ("i", 1), ("d", width))
        return name, step, tags[:, 0], [values]
    covered, blocks = [], []
    for _ in range(size):
        tag, nodes = stream.counts("ii")
        covered.append(tag)
        blocks += stream.rows(nodes, ("d", width))
    return name, step, np.array(covered), blocks
