"""Typed values that have a JSON form."""

from __future__ import annotations

import json
from typing import Any, Self

from pydantic import BaseModel, ConfigDict

from halo.runs.layout import to_json


class Record(BaseModel):
    """A field with a default is in the JSON only if it was given.

    Keys that this release does not know are kept, so stored JSON comes back as it was.
    """

    model_config = ConfigDict(frozen=True, extra="allow", populate_by_name=True, defer_build=True)

    def to_json(self) -> dict[str, Any]:
        dumped = self.model_dump(exclude_unset=True, by_alias=True)
        return dict(json.loads(to_json(dumped)))

    def given(self) -> dict[str, Any]:
        """The fields that were given, from which to make a record of a subclass."""
        return {name: value for name, value in self if name in self.model_fields_set}

    def updated(self, **changes: object) -> Self:
        if unknown := changes.keys() - type(self).model_fields.keys():
            raise TypeError(f"{type(self).__name__} has no field {unknown.pop()}")
        return self.model_validate(self.given() | changes)
