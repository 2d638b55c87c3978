"""Writes a summary on this machine, for the functions that work without Beam's file systems."""

import contextlib
import os
import uuid
from collections.abc import Callable, Iterator

from dpq_beam.stores.refusals import StoreError


@contextlib.contextmanager
def replacing(path: str) -> Iterator[Callable[[bytes], object]]:
    """Gives a function that writes the file, which is seen whole when the block ends, or not at all.

    A place that cannot be written is refused at once. Finding that out after the noise would waste a budget.
    """
    target = os.path.realpath(path)
    staged = os.path.join(os.path.dirname(target), f".dpq-{uuid.uuid4().hex}.tmp")
    with contextlib.ExitStack() as stack:
        try:
            with contextlib.suppress(FileNotFoundError), open(target, "r+b"):  # This catches a folder.
                pass
            file = stack.enter_context(open(staged, "xb"))
        except OSError as error:
            raise StoreError(
                f"Cannot write the summary {path}: {error.strerror}. Name a file in a folder on this machine."
            ) from None
        try:
            yield file.write
            file.flush()
            os.fsync(file.fileno())
        except BaseException:
            os.remove(staged)
            raise
    os.replace(staged, target)
