"""Digests that tell one study from another, and that come out the same in every process."""

import ast
import functools
import hashlib
import inspect
import numbers
from collections.abc import Iterator, Mapping
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import casadi as ca
import numpy as np

from controlsim import plants
from controlsim.studies.scenarios import Scenario, scenario_folder
from controlsim.studies.scripts import is_users


def fingerprint(value: Any) -> str:
    """Changes with a user's code and with the data that it refers to, but not with files that it reads."""
    return _digest(value, {})


def _digest(value: Any, known: dict[int, tuple[Any, str]]) -> str:
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, str | bytes | numbers.Number | range | Path):
        return _hash(repr(value))
    if id(value) not in known:
        known[id(value)] = value, "cycle"  # holding the value keeps its id from being reused
        parts = [_digest(content, known) for content in _contents(value)]
        known[id(value)] = value, _hash(" ".join([type(value).__qualname__, *parts]))
    return known[id(value)][1]


def _hash(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:24]


def _contents(value: Any) -> list[Any]:
    match value:
        case Scenario():
            return _sources(value)
        case list() | tuple():
            return list(value)
        case set() | frozenset():
            return sorted(map(fingerprint, value))
        case np.ndarray():
            return [value.shape, value.tolist() if value.dtype.hasobject else value.tobytes()]
        case ca.Function():
            return [value.serialize()]
        case Mapping():
            return list(value.items())
        case functools.partial():
            return [value.func, value.args, value.keywords]
        case CodeType():
            return [value.co_code, value.co_consts, value.co_names]
        case FunctionType() | ModuleType() | type():
            return _code(value)
    if isinstance(value, property):
        return [value.fget]
    if inspect.ismethod(value):
        return [value.__self__, value.__func__]
    if type(value).__module__.startswith("pandas") and hasattr(value, "to_csv"):
        return [value.to_csv()]
    if value is np.random.get_state.__self__:  # type: ignore[attr-defined]
        return []  # every SciPy distribution holds the global generator, which each case seeds anew
    try:
        reduced = value.__reduce_ex__(4)  # what pickle would keep of it
    except Exception:
        return [type(value)]
    return [list(part) if isinstance(part, Iterator) else part for part in reduced]


def _code(value: FunctionType | ModuleType | type) -> list[Any]:
    """A library's code counts by its name, and a user's by what it does."""
    if isinstance(value, ModuleType):
        file = getattr(value, "__file__", None)
        return (
            _with_imports(Path(file), Path(file).read_bytes())
            if file and is_users(file)
            else [value.__name__]
        )
    cells = [cell.cell_contents for cell in getattr(value, "__closure__", None) or () if _is_filled(cell)]
    file = getattr(inspect.getmodule(value), "__file__", None)
    if (file and not is_users(file) and value.__module__ != "__main__") or value.__module__ == "builtins":
        return [value.__module__, value.__qualname__, cells]
    if isinstance(value, type):
        own = {
            name: entry for name, entry in vars(value).items() if name[:1] != "_" or inspect.isfunction(entry)
        }
        return [value.__qualname__, own]
    used = {name: value.__globals__[name] for name in _names(value.__code__) if name in value.__globals__}
    return [value.__code__, value.__defaults__, value.__kwdefaults__, cells, used]


def _is_filled(cell: Any) -> bool:
    return bool(cell != type(cell)())


def _names(code: CodeType) -> list[str]:
    inner = (
        name for constant in code.co_consts if isinstance(constant, CodeType) for name in _names(constant)
    )
    return [*code.co_names, *inner]


def _sources(scenario: Scenario) -> list[bytes]:
    if not scenario.built_in:
        return _with_imports(scenario.path, scenario.source)
    shared = [*scenario_folder().glob("_*.py"), *Path(plants.__file__).parent.rglob("*.py")]
    return [scenario.source, *(path.read_bytes() for path in sorted(shared))]


def _with_imports(path: Path, source: bytes) -> list[bytes]:
    """The text of a file, and of the files beside it that it imports, directly or not."""
    found, waiting = {path: source}, [source]
    while waiting:
        for name in _imported(waiting.pop()):
            for other in (path.with_name(f"{name}.py"), *sorted(path.with_name(name).rglob("*.py"))):
                if other not in found and is_users(str(other)):
                    found[other] = other.read_bytes()
                    waiting.append(found[other])
    return list(found.values())


def _imported(source: bytes) -> list[str]:
    try:
        nodes = list(ast.walk(ast.parse(source)))
    except (SyntaxError, ValueError):
        return []
    names = [alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names]
    names += [node.module for node in nodes if isinstance(node, ast.ImportFrom) and node.module]
    return [top for name in names if (top := name.partition(".")[0]) != "controlsim"]
