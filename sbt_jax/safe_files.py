"""Writing a file so that no reader sees half of it, and knowing who else could have written one."""

import os
import stat
import uuid
from functools import partial
from pathlib import Path


def write_atomically(path: Path, content: bytes | memoryview, mode: int = 0o666) -> None:
    scratch = path.with_name(f".{path.name}.{uuid.uuid4().hex}.partial")
    try:
        with open(scratch, "wb", opener=partial(os.open, mode=mode)) as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


def is_private(status: os.stat_result, others: int = stat.S_IWGRP | stat.S_IWOTH) -> bool:
    """Whether it is this user's, and these others cannot write to it. Windows does not say."""
    return not hasattr(os, "getuid") or (
        status.st_uid == os.getuid() and not status.st_mode & others
    )
