"""The types that a model file may name, and their equality.

A type is known because its definition has run in this process. A name in a file is only ever looked up here.
"""

import dataclasses
from typing import Any, SupportsIndex

import numpy as np

from rnsgp_pipe.errors import InputError

_PACKAGE = __name__.partition(".")[0]
# By class name, and then by module. The package's own types have the module "".
_TYPES: dict[str, dict[str, type]] = {}


class Serialisable:
    """Base of the frozen dataclasses that describe a model: each can be saved by its name, and compares by value."""

    def __init_subclass__(cls) -> None:
        # A class that is unpickled by value starts as an empty shell, which must not displace the finished one.
        has_body = any(not name.startswith("__") or name == "__annotations__" for name in vars(cls))
        if has_body or not _is_known(cls):
            register(cls)
        # `dataclass` would otherwise write versions that fail on arrays.
        if "__eq__" not in vars(cls):
            for name in ("__eq__", "__hash__"):
                setattr(cls, name, vars(Serialisable)[name])

    def __reduce_ex__(self, protocol: SupportsIndex) -> tuple[Any, ...]:
        """Pickle the state as protocol 2 does, but have `_unpickled` make the instance."""
        return _unpickled, (type(self),), *super().__reduce_ex__(2)[2:]

    def __eq__(self, other: object) -> bool:
        return _values(self) == _values(other) if type(other) is type(self) else NotImplemented

    def __hash__(self) -> int:
        return hash(_values(self))


def _unpickled(kind: type) -> Any:
    """An empty instance to unpickle into. Its class is registered, so that a worker finds that very one by its name."""
    register(kind)
    return object.__new__(kind)


def _values(settings: Any) -> tuple[Any, ...]:
    """The values by which an instance is compared and hashed."""
    kind = type(settings)
    if has_only_fields(kind):
        return tuple(_hashable(getattr(settings, field.name)) for field in fields_of(kind) if field.compare)
    return tuple(map(_hashable, vars(settings).values()))


def _hashable(value: object) -> object:
    """An array as a tuple of its shape and its numbers, and anything else as it is."""
    return (value.shape, *value.ravel().tolist()) if isinstance(value, np.ndarray) else value


def fields_of(kind: type) -> list[dataclasses.Field[Any]]:
    """The fields that the constructor takes."""
    return [field for field in dataclasses.fields(kind) if field.init] if dataclasses.is_dataclass(kind) else []


def has_only_fields(kind: type) -> bool:
    """Whether an instance can be rebuilt from its fields, as no hand-written `__init__` takes anything else."""
    maker = next(base for base in kind.__mro__ if "__init__" in vars(base))
    return maker is object or "__dataclass_fields__" in vars(maker)


def _module(kind: type) -> str:
    """The module under which a type is registered, which is "" for the package's own."""
    if kind.__module__.partition(".")[0] == _PACKAGE:
        return ""
    # A spawned worker process knows the main script under two names.
    return kind.__module__.replace("__mp_main__", "__main__")


def _is_known(kind: type) -> bool:
    return _module(kind) in _TYPES.get(kind.__name__, ())


def register(kind: type) -> None:
    """Make a type known by its name. It replaces an earlier definition in the same module."""
    _TYPES.setdefault(kind.__name__, {})[_module(kind)] = kind


def name_of(kind: type) -> str:
    """The class's name, with its module in front if the name alone would mean another type."""
    module = _module(kind)
    other_modules = _TYPES.get(kind.__name__, {}).keys() - {module}
    return f"{module}.{kind.__name__}" if module and other_modules else kind.__name__


def named(name: object, where: str) -> type:
    """The type that `name_of` calls `name`. A name that the package uses always means the package's type."""
    module, _, class_name = str(name).rpartition(".")
    by_module = _TYPES.get(class_name, {})
    if module in by_module:
        return by_module[module]
    if not module and len(by_module) == 1:
        return next(iter(by_module.values()))
    if not module and by_module:
        full_names = " or ".join(f"{home}.{name}" for home in by_module)
        raise InputError(f"{where}: several types are called {name}; write {full_names}")
    known = ", ".join(sorted(type_name for type_name in _TYPES if not type_name.startswith("_")))
    raise InputError(
        f"{where}: type must be one of {known}, not {name!r}. "
        "If it is a type of your own, import the module that defines it first; a file never imports anything"
    )
