"""The one exception that storage raises."""

from collections.abc import Iterator
from contextlib import contextmanager


class CatalogError(RuntimeError):
    """A run could not be stored, found or loaded. The message is one line and names the cause."""


def cause(error: BaseException) -> str:
    """Describe any exception in one line, without a closing full stop."""
    lines = str(error).strip().splitlines()
    text = lines[0][:400].rstrip(".") if lines else "no details"
    return text if isinstance(error, CatalogError | OSError) else f"{type(error).__name__}: {text}"


@contextmanager
def explained(what: str) -> Iterator[None]:
    """Turn the many exceptions of Tiled, SQLite, HTTP and the disk into a `CatalogError` about `what`."""
    try:
        yield
    except CatalogError:
        raise
    except Exception as error:
        raise CatalogError(f"{what}: {cause(error)}.".replace("?.", "?")) from error
