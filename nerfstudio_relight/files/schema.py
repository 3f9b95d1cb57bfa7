"""Checking JSON against a typed model, with one message that names the file and every bad field."""

import json
import warnings
from collections.abc import Mapping
from typing import Annotated, Any, TypeVar

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from nerfstudio_relight.errors import InputError

_MAX_MAGNITUDE = 1e30  # well within float32
_MAX_FAULTS_SHOWN = 20
_MAX_QUOTED_LENGTH = 60

Number = Annotated[float, Field(gt=-_MAX_MAGNITUDE, lt=_MAX_MAGNITUDE)]
Positive = Annotated[float, Field(gt=0, lt=_MAX_MAGNITUDE)]
Triple = Annotated[list[Number], Field(min_length=3, max_length=3)]


class Schema(BaseModel):
    """An object in one of our own files. Unknown keys are faults, and so is a number in quotes."""

    model_config = ConfigDict(strict=True, extra="forbid", allow_inf_nan=False, defer_build=True)


class ForeignSchema(BaseModel):
    """An object that other tools write. Unknown keys are kept in `model_extra`, and a number may be in quotes."""

    model_config = ConfigDict(extra="allow", allow_inf_nan=False, defer_build=True)


Model = TypeVar("Model", bound=BaseModel)


def validate(model: type[Model], content: Any, place: object, cure: str) -> Model:
    """`content` as an instance of `model`. Otherwise raises one InputError that lists the bad fields.

    Args:
        model: A subclass of `Schema` or `ForeignSchema`. A ValueError from one of its validators is quoted.
        content: Parsed JSON, as `read_json` gives it.
        place: The file or the part of it, which starts the message.
        cure: A sentence that tells the user what to do, which ends the message.
    """
    try:
        return model.model_validate(content)
    except ValidationError as error:
        # A value that fits no member of a union fails once for each. The first failure is enough.
        fault_of_field: dict[str, str] = {}
        for fault in error.errors(include_url=False):
            fault_of_field.setdefault(_field_name(fault, content), _describe(fault))
        faults = [f"{field} {fault}".strip() for field, fault in fault_of_field.items()]
        if len(faults) > _MAX_FAULTS_SHOWN:
            faults[_MAX_FAULTS_SHOWN:] = [f"and {len(faults) - _MAX_FAULTS_SHOWN} more"]
        raise InputError(f"{place}: {'; '.join(faults)}. {cure}") from error


def check_version(content: Any, key: str, newest: int, place: object) -> None:
    """Tells the user to upgrade if `content[key]` is a version after `newest`.

    Call it before `validate`, since a later format may have other fields. Any other bad version is left to the model.
    """
    version = content.get(key) if isinstance(content, dict) else None
    if isinstance(version, int) and version > newest:
        raise InputError(
            f"{place}: has {key.replace('_', ' ')} {version}, and this release reads up to {newest}. "
            "Upgrade nerfstudio-relight."
        )


def warn_of_unknown_keys(content: BaseModel, place: object) -> None:
    """For an object that allows other keys, as the top of our own files does: says that they have no effect."""
    if content.model_extra:
        keys = ", ".join(map(_shortened, list(content.model_extra)[:_MAX_FAULTS_SHOWN]))
        warnings.warn(f"{place}: these keys are unknown, and have no effect: {keys}.", stacklevel=3)


def _field_name(fault: Mapping[str, Any], content: Any) -> str:
    """The path to the value, such as `frames[3].fl_x`, without the names that pydantic adds for members of unions."""
    steps = list(fault["loc"])
    absent_step = [steps.pop()] if fault["type"] == "missing" else []
    path = []
    for step in steps:
        is_key = isinstance(content, dict) and step in content
        is_index = isinstance(content, list) and isinstance(step, int) and step < len(content)
        if is_key or is_index:
            path.append(step)
            content = content[step]
    if fault["type"].startswith("union_tag"):
        path.append(fault["ctx"]["discriminator"].strip("'"))
    parts = [f"[{step}]" if isinstance(step, int) else f".{_shortened(step)}" for step in path + absent_step]
    return "".join(parts).removeprefix(".")


def _describe(fault: Mapping[str, Any]) -> str:
    """What is wrong, in JSON's terms, as the rest of a sentence that starts with the field's name."""
    kind = fault["type"]
    context = fault.get("ctx", {})
    if kind in ("missing", "union_tag_not_found"):
        return "is missing"
    if kind == "extra_forbidden":
        return "is not a known key"
    if kind == "value_error":
        return f"is wrong: {context['error']}".rstrip(".")
    if kind == "union_tag_invalid":
        return f"should be one of {context['expected_tags']}, not {_shortened(context['tag'])!r}"
    if kind == "too_short":
        return f"should have {context['min_length']} or more entries, not {context['actual_length']}"
    if kind == "too_long":
        return f"should have at most {context['max_length']} entries, not {context['actual_length']}"

    if kind in ("model_type", "model_attributes_type", "dict_type"):
        expected = "should be an object"
    elif kind in ("greater_than", "less_than") and abs(context.get("gt", context.get("lt"))) == _MAX_MAGNITUDE:
        expected = f"should be a number within ±{_MAX_MAGNITUDE:g}"
    else:
        expected = fault["msg"].removeprefix("Input ").removeprefix("String ").replace("a valid ", "a ")
    return f"{expected.replace('a integer', 'a whole number')}, not {_quoted(fault['input'])}"


def _quoted(value: Any) -> str:
    if isinstance(value, dict | list):
        return "an object" if isinstance(value, dict) else "a list"
    return _shortened(json.dumps(value, default=str))


def _shortened(text: str) -> str:
    return text if len(text) <= _MAX_QUOTED_LENGTH else text[:_MAX_QUOTED_LENGTH] + "..."
