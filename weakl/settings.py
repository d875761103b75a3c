"""Turn plain dicts, from a job file or a model file, into validated settings."""

import dataclasses
import functools
from collections.abc import Callable, Collection, Mapping
from typing import Any, TypeVar

from pydantic import BaseModel, ConfigDict, TypeAdapter, ValidationError, model_validator

from weakl.errors import InputError, suggest

LONGEST_SHOWN = 100
T = TypeVar("T")
_adapter: Callable[[Any], TypeAdapter[Any]] = functools.cache(TypeAdapter)


class Section(BaseModel):
    """A table of the job file. An unknown key is refused, with the nearest valid one."""

    model_config = ConfigDict(frozen=True, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys_only(cls, given: Any) -> Any:
        if isinstance(given, Mapping):
            refuse_unknown_keys(given, cls.model_fields)
        return given


def refuse_unknown_keys(given: Mapping[str, Any], valid: Collection[str], where: str = "") -> None:
    for key in given:
        if key not in valid:
            raise InputError(_placed(where, f"unknown key `{key}`. {suggest(key, valid)}"))


def parse(kind: type[T], given: Any, where: str = "") -> T:
    """Build a `Section` or a dataclass from a dict. `where` is the dict's dotted key, for messages."""
    if dataclasses.is_dataclass(kind) and isinstance(given, Mapping):
        refuse_unknown_keys(given, [field.name for field in dataclasses.fields(kind)], where)
    try:
        return _adapter(kind).validate_python(given)
    except ValidationError as invalid:
        raise InputError(_describe(invalid, given, where)) from None


def parse_kind(kinds: Mapping[str, type[T]], given: Mapping[str, Any], where: str = "") -> T:
    """Build the class that the dict's `kind` key names from its other keys."""
    settings = dict(given)
    kind = settings.pop("kind", None)
    if kind is None:
        raise InputError(_placed(where, f"the key `kind` is missing. Choose from: {', '.join(kinds)}."))
    if not isinstance(kind, str) or kind not in kinds:
        raise InputError(_placed(where, f"unknown kind `{kind}`. {suggest(kind, kinds)}"))
    return parse(kinds[kind], settings, where)


def without_none(value: Any) -> Any:
    """Nested tables without their keys that are not set, which TOML cannot write."""
    if isinstance(value, dict):
        return {key: without_none(own) for key, own in value.items() if own is not None}
    return [without_none(own) for own in value] if isinstance(value, list) else value


def _placed(where: str, message: str) -> str:
    return f"{where}: {message}" if where else message


def _describe(invalid: ValidationError, given: Any, where: str) -> str:
    # Each branch of a union complains; the one that got furthest into the value says the most.
    error = max(invalid.errors(), key=lambda error: (error["type"] == "value_error", len(_keys(error["loc"], given))))
    place = ".".join(filter(None, [where, *_keys(error["loc"], given)]))
    if error["type"] == "value_error":
        return _placed(place, str(error["ctx"]["error"]))
    if error["type"] == "missing":
        missing = error["loc"][-1]
        return _placed(place, "too few values." if isinstance(missing, int) else f"the key `{missing}` is missing.")
    if error["type"] == "literal_error":
        choices = [choice.strip("'") for choice in error["ctx"]["expected"].replace(" or ", ", ").split(", ")]
        return _placed(place, f"unknown value {_shown(error['input'])}. {suggest(error['input'], choices)}")
    return _placed(place, f"{error['msg'].replace('Input', 'the value', 1)}, not {_shown(error['input'])}.")


def _shown(value: Any) -> str:
    text = repr(value)
    return text if len(text) <= LONGEST_SHOWN else f"{text[:LONGEST_SHOWN]}…"


def _keys(location: tuple[int | str, ...], given: Any) -> list[str]:
    """The steps of an error's location that the user wrote, without pydantic's names for union branches."""
    keys = []
    for step in location:
        in_table = isinstance(given, Mapping) and step in given
        in_list = isinstance(given, list | tuple) and isinstance(step, int) and step < len(given)
        if in_table or in_list:
            keys.append(str(step))
            given = given[step]
    return keys
