"""Writing files so that a reader, or a crash, sees the old one or the new one and never a part."""

import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from fem_on.errors import FemOnError, InputError

# Near the top of a file, this tells it from a user's file of the same name.
SIGNATURE = "written by fem_on"
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def is_signed(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return SIGNATURE.encode() in file.read(2048)
    except OSError:
        return False


def refuse_existing(path: Path, overwrite: bool) -> None:
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give the name of a file.")
    if os.path.lexists(path) and not overwrite:
        raise InputError(f"{path} already exists. Choose another name, or replace it with --overwrite.")


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn a failure to write `path` into a short message."""
    try:
        yield
    except OSError as error:
        mend = (
            "What was written before is intact; make room and go on (a run, with --resume)."
            if error.errno in _NO_ROOM
            else "Choose a place that you can write to."
        )
        raise FemOnError(f"Cannot write {path}: {error.strerror or error}. {mend}") from error


def draft_of(path: Path) -> Path:
    """Where `path` is prepared. The suffix is kept, as libraries choose formats by it."""
    return path.with_name(f".fem_on-draft-{path.name}")


@contextmanager
def replacing(path: Path, *, durable: bool = False) -> Iterator[Path]:
    """Give a path to write to, which then takes the place of `path` in one step."""
    draft = draft_of(path)
    with writing(path):
        try:
            yield draft
            if durable:
                sync(draft)
            draft.replace(path)
        except BaseException:
            with suppress(OSError):
                draft.unlink()
            raise
        if durable:
            sync(path.parent)


def sync(path: Path) -> None:
    """Wait until a file, or a folder's list of files, is on the disk."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # not every file system can sync a folder
            raise
    finally:
        os.close(descriptor)


def check_version(path: Path, found: object, known: int) -> None:
    if not isinstance(found, int):
        raise InputError(f"{path} was not written by fem_on: it has no format version.")
    if found > known:
        raise InputError(
            f"{path} has format version {found}, and this fem_on reads up to {known}. Upgrade fem_on."
        )
