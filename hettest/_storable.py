"""The mark of a class that a saved file may name."""

import dataclasses
from typing import Any, ClassVar


class Storable:
    """A class with plain state. A dataclass needs no more than to inherit from it.

    Its name and the keys of its state are part of the format: a new field needs a default, and a
    renamed one a migration in `_restore`. A subclass that adds no state may set `_saved_as_parent`.
    """

    registry: ClassVar[dict[str, type["Storable"]]] = {}

    def __init_subclass__(cls) -> None:
        if cls.__module__.startswith("hettest.") and "_saved_as_parent" not in vars(cls):
            Storable.registry[cls.__name__] = cls

    def _state(self) -> dict[str, Any]:
        """The fields to save. One that is empty by default, and is still empty, is left out."""
        return {
            field.name: value
            for field in dataclasses.fields(self)  # type: ignore[arg-type]
            if field.metadata.get("stored", True)
            and not (_is_empty(value := getattr(self, field.name)) and _is_empty(field.default))
        }

    @classmethod
    def _restore(cls, state: dict[str, Any]) -> Any:
        return cls(**state)


def _is_empty(value: Any) -> bool:
    return value is None or (isinstance(value, tuple | int) and not value)
