"""A specification as JSON values and plain arrays, and back."""

from collections.abc import Mapping
from typing import Any

from .._design.specification import Specification
from .constants import decode_constant, encode_constant
from .tables import decode_frame, encode_frame


def encode_specification(spec: Specification) -> dict[str, Any]:
    context = {name: encode_constant(name, value) for name, value in spec.context.items()}
    return {**vars(spec), "data": encode_frame(spec.data), "context": context}


def decode_specification(record: dict[str, Any], context: Mapping[str, Any]) -> Specification:
    found = {name: decode_constant(name, part, context) for name, part in record["context"].items()}
    return Specification(**{**record, "data": decode_frame(record["data"]), "context": found})
