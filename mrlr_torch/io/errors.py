"""Turning whatever a damaged file raises into one line that starts with its name."""

from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path

from mrlr_torch.errors import InputError, TooLarge


def missing_codec(codec: str, package: str) -> InputError:
    """The refusal of a sound file whose compression `package` would have to decode."""
    mend = (
        f"which {package} cannot decode; save it uncompressed"
        if find_spec(package)
        else f"which needs {package}; install it with: pip install {package}"
    )
    return InputError(f"it is compressed with {codec}, {mend}")


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Blame `path` for any failure in the block. The original stays attached as the cause."""
    name = path.name or str(path)
    try:
        yield
    except Exception as error:  # the libraries raise nearly every kind on damaged files
        if isinstance(error, InputError):
            cause = str(error).removeprefix(f"{name}: ")
        elif isinstance(error, MemoryError):
            cause = "there is not enough memory to read it"
        elif isinstance(error, OSError) and error.filename:
            cause = f"cannot read {error.filename}: {error.strerror}"
        else:
            cause = f"cannot be read; is it truncated or damaged? ({type(error).__name__}: {error!s:.200})"
        kind = TooLarge if isinstance(error, TooLarge) else InputError
        raise kind(f"{name}: " + " ".join(cause.split())) from error
