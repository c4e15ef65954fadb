"""Tell whether a method is still the one that made a stored result, down to its code and its tensors."""

import hashlib
import re
import sys
import sysconfig
from collections.abc import Iterator, Mapping
from dataclasses import is_dataclass
from functools import cache, partial
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
from torch import Tensor, nn

from mrlr_torch.store.identity import digest

PACKAGE = Path(__file__).resolve().parents[1]

_LIBRARIES = {Path(sysconfig.get_path(kind)).resolve() for kind in ("stdlib", "purelib", "platlib")}

_PLAIN = (type(None), bool, int, float, complex, str, bytes, Path, np.generic)
_DIGITS = 16


@cache
def of_package() -> str:
    """Return a digest of our own source, which changes between releases too."""
    return digest(*(path.read_bytes() for path in sorted(PACKAGE.rglob("*.py")))).hexdigest()


def fingerprint(thing: object, versions: bool = True) -> dict[str, str]:
    """Return a digest of each part of a thing, by the path that leads to it.

    The user's own functions and classes count with their code and with all that it refers to. Those of an
    installed library count with their name and, with `versions`, its version. A part that is added or
    replaced also changes a digest that was there before, so a comparison may pass over new paths.

    >>> fingerprint(lambda x, weight=1: weight * x) == fingerprint(lambda x, weight=2: weight * x)
    False
    """
    found: dict[str, str] = {}
    seen: dict[int, tuple[str, object]] = {}  # the objects are held, so that no id is used twice
    pending = [("", thing)]
    while pending:
        path, value = pending.pop()
        if id(value) in seen and not isinstance(value, _PLAIN):
            first_path, _ = seen[id(value)]
            found[path] = digest("the same as", first_path).hexdigest()[:_DIGITS]
            continue
        seen[id(value)] = path, value
        parts = list(_parts(value))
        names = [name for name, _ in parts]
        found[path] = digest(_content(value, versions), names).hexdigest()[:_DIGITS]
        pending += [(f"{path}/{name}", part) for name, part in parts]
    return found


def _content(value: Any, versions: bool) -> object:
    """Return what describes a value apart from its parts."""
    if isinstance(value, _PLAIN):
        return value
    if isinstance(value, Tensor):
        dense = value.detach().to_dense().resolve_conj()
        return dense.double() if dense.is_floating_point() else dense
    if isinstance(value, np.ndarray):
        return value
    if isinstance(value, CodeType):
        return value.co_code, value.co_names
    if isinstance(value, ModuleType):
        file = getattr(value, "__file__", None)
        if _is_installed(file):
            return _release(value.__name__, versions)
        return hashlib.sha256(Path(str(file)).read_bytes()).digest()
    if isinstance(value, FunctionType | type):
        return None if is_own(value) else (value.__qualname__, _release(value.__module__, versions))
    if isinstance(value, Mapping):
        return list(map(_without_address, value))
    if isinstance(value, set | frozenset):
        return sorted(map(_without_address, value))
    if isinstance(value, list | tuple):
        return len(value)
    if _counts_by_attributes(value) or isinstance(value, partial | MethodType):
        return None
    return _without_address(value)


def _parts(value: Any) -> Iterator[tuple[object, object]]:
    """Yield the name and the value of each part of a value that has a digest of its own."""
    if isinstance(value, Mapping):
        yield from enumerate(value.values())
    elif isinstance(value, list | tuple):
        yield from enumerate(value)
    elif isinstance(value, partial):
        yield from enumerate([value.func, value.args, value.keywords])
    elif isinstance(value, MethodType):
        yield from enumerate([value.__func__, value.__self__])
    elif isinstance(value, CodeType):
        yield from enumerate(value.co_consts)
    elif isinstance(value, FunctionType):
        yield from _parts_of_function(value)
    elif isinstance(value, type):
        if is_own(value):
            yield "bases", value.__bases__
            members = ((name, getattr(value, name, None)) for name in sorted(vars(value)))
            yield from ((name, each) for name, each in members if callable(each) or not name.startswith("__"))
    elif isinstance(value, property):
        yield "getter", value.fget
    elif hasattr(value, "__wrapped__"):
        yield "wrapped", value.__wrapped__
    elif _counts_by_attributes(value):
        yield "class", type(value)
        yield from sorted(vars(value).items())


def _parts_of_function(function: FunctionType) -> Iterator[tuple[str, object]]:
    """Yield a function's closure and, for the user's own function, its code, defaults and globals.

    A library's function may be a wrapper, with the user's in its closure.
    """
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        try:
            yield name, cell.cell_contents
        except ValueError:  # the variable has no value yet
            continue
    if is_own(function):
        yield "code", function.__code__
        yield "defaults", (function.__defaults__, function.__kwdefaults__)
        used = sorted(_names_in(function.__code__) & function.__globals__.keys())
        yield from ((name, function.__globals__[name]) for name in used)


def _names_in(code: CodeType) -> set[str]:
    inner = (_names_in(constant) for constant in code.co_consts if isinstance(constant, CodeType))
    return set(code.co_names).union(*inner)


def _counts_by_attributes(value: object) -> bool:
    """Tell whether an object counts with its attributes. A library's logger or file does not."""
    described = isinstance(value, nn.Module) or is_dataclass(value) or is_own(type(value))
    return hasattr(value, "__dict__") and (described or type(value).__name__.endswith("Namespace"))


def is_own(value: FunctionType | type) -> bool:
    """Tell whether a function or a class is the user's own, and not this package's or a library's."""
    if value.__module__ in ("__main__", "<run_path>"):  # the second is the module of a factory's file
        return True
    if isinstance(value, FunctionType):
        return not _is_installed(value.__code__.co_filename)
    return not _is_installed(getattr(sys.modules.get(value.__module__), "__file__", None))


@cache
def _is_installed(file: str | None) -> bool:
    """Tell whether a module's file is this package's or a library's. Built-in and frozen ones count too."""
    if file is None or file.startswith("<frozen"):
        return True
    return not {PACKAGE, *_LIBRARIES}.isdisjoint(Path(file).resolve().parents)


def _release(module: str | None, versions: bool) -> tuple[object, ...]:
    """Return a module's name, and the version of its package if that states one."""
    package = sys.modules.get(str(module).partition(".")[0]) if versions else None
    return module, getattr(package, "__version__", None)


def _without_address(value: object) -> str:
    return re.sub(r" at 0x\w+", "", repr(value))
