"""Pickling of models that a user's script defines, for workers that cannot import them."""

import dataclasses
import io
import types
from typing import Any

import cloudpickle
import equinox as eqx


def dumps(value: Any) -> bytes:
    """As `cloudpickle.dumps`, but an Equinox class that is sent by value stays a whole pytree."""
    buffer = io.BytesIO()
    _Pickler(buffer).dump(value)
    return buffer.getvalue()


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        recipe = super().reducer_override(value)
        if recipe is NotImplemented or not isinstance(value, type(eqx.Module)):
            return recipe
        # cloudpickle makes an empty class and then fills it, but Equinox reads the fields at once.
        fields = {f.name: f.metadata.get("static", False) for f in dataclasses.fields(value)}
        return _class_with_fields, (value.__name__, value.__bases__, fields), *recipe[2:]


def _class_with_fields(name: str, bases: tuple[type, ...], fields: dict[str, bool]) -> type:
    declared = {each: eqx.field(static=static, kw_only=True) for each, static in fields.items()}
    namespace = {"__annotations__": dict.fromkeys(fields, Any)} | declared
    return types.new_class(name, bases, exec_body=lambda body: body.update(namespace))
