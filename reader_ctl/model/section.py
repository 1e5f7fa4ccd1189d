"""The base of every validated table in a user's file."""

from typing import Any, Literal, get_args, get_origin

from pydantic import BaseModel, ConfigDict, Field, ValidationInfo, field_validator


def optional_key(default: Any, **limits: Any) -> Any:
    """A field that is written only if it is not at its default, so that older programs read on."""
    return Field(default, exclude_if=lambda value: value == default, **limits)


class Section(BaseModel):
    """Frozen, finite, and strict about unknown keys; choices may be in any letter case."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    @field_validator("*", mode="before")
    @classmethod
    def _as_people_type(cls, value: Any, info: ValidationInfo) -> Any:
        kind = cls.model_fields[info.field_name or ""].annotation
        kinds = (kind, *get_args(kind))
        if isinstance(value, str) and any(get_origin(k) is Literal for k in kinds):
            return value.strip().lower()
        if isinstance(value, bool) and bool not in kinds and (int in kinds or float in kinds):
            raise ValueError("expected a number, not true or false")
        return value
