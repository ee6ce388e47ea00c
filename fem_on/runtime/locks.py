"""Locks held by the operating system, so that they end with the process however it dies."""

import errno
import fcntl
import logging
from typing import IO

_ENOTSUPP = 524  # a code internal to Linux, with no name in errno, that Cray's file systems let through
_UNSUPPORTED = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP, errno.EINVAL, _ENOTSUPP)
_warned = False


def acquire(file: IO[bytes], *, wait: bool) -> bool:
    """Lock an open file until it is closed. False if another holds it and `wait` is not set."""
    global _warned
    try:
        fcntl.flock(file, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
    except BlockingIOError:
        return False
    except OSError as error:
        if error.errno not in _UNSUPPORTED:
            raise
        if not _warned:  # some cluster file systems are mounted without locks
            logging.getLogger("fem_on").warning(
                "%s cannot be locked on this file system, so keep other jobs out of its folder.", file.name
            )
        _warned = True
    return True
