"""The errors that users can meet. Failures of storage are `ooc_storage.StorageError`."""

from collections.abc import Iterator
from contextlib import contextmanager


class InputError(ValueError):
    """The model, a file or an option is wrong. The message names the place and the cause."""


class BudgetError(InputError):
    """Memory or disk is too small for the job.

    Args:
        message: What is too small.
        needed_bytes: A size that would be enough. It is also an attribute.
    """

    def __init__(self, message: str, needed_bytes: int = 0) -> None:
        super().__init__(message)
        self.needed_bytes = needed_bytes


class ModelWarning(UserWarning):
    """The input is used as it is, but may not be what its author meant."""


@contextmanager
def context(subject: str) -> Iterator[None]:
    """Puts the subject before the message of an error in the input."""
    try:
        yield
    except InputError as error:
        error.args = (f"{subject}: {error}",)
        raise
