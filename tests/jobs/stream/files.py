"""Puts files in a watched folder, as a careful producer does."""

import contextlib
import os
import resource
import time

# 2024-01-01T00:00Z, in seconds and as the number of its one-minute window.
START = 1_704_067_200
FIRST_MINUTE = START // 60


def put(folder, name, content):
    """Renames a whole file into place. It arrives strictly after every file that was put before it."""
    path, staged = folder / name, folder / ".staged"
    path.parent.mkdir(parents=True, exist_ok=True)
    staged.write_bytes(content if isinstance(content, bytes) else content.encode())
    time.sleep(0.02)  # a file's times are as coarse as the kernel's tick
    os.replace(staged, path)
    return path


@contextlib.contextmanager
def files_limited_to(size):
    """Writes past this size fail, as on a full disk."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def append(path, text):
    with open(path, "a") as file:
        file.write(text)


def table(rows, header="time,user,key,ms"):
    return "".join(f"{line}\n" for line in [header, *(",".join(map(str, row)) for row in rows)])


def visits(minute, users, key="a"):
    """Two rows of each user, far apart in value: every draw of their median differs, at any epsilon."""
    return [(START + 60 * minute + 30, user, key, value) for user in users for value in (0, 900)]


def users(prefix, count):
    return [f"{prefix}-{number}" for number in range(count)]
