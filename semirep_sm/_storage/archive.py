"""The saved file: a zip of one JSON document and the arrays that it names. See docs/saving.md."""

import json
import os
import secrets
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import InputError, InputTypeError
from .._version import __version__

FORMAT, VERSION = "semirep_sm.fit", 1


def _path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputTypeError(f"path must be a file name, not {type(path).__name__}.")
    return Path(path)


def write(path: Any, record: dict[str, Any]) -> None:
    """Write beside the target and then rename, so that a failure leaves any old file whole."""
    target, arrays = _path(path), []

    def encode(value: Any) -> Any:
        if isinstance(value, np.generic):
            return value.item()
        arrays.append(value)
        return {"$array": f"arrays/{len(arrays) - 1}.npy"}

    header = {"format": FORMAT, "version": VERSION, "written_by": __version__, **record}
    document = json.dumps(header, default=encode, indent=1, allow_nan=False)
    draft = target.with_name(f".{target.name}.{secrets.token_hex(4)}.tmp")
    try:
        with open(draft, "xb") as file:
            with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
                archive.writestr("fit.json", document)
                for j, array in enumerate(arrays):
                    with archive.open(f"arrays/{j}.npy", "w", force_zip64=True) as member:
                        np.save(member, array, allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    except FileNotFoundError:
        raise FileNotFoundError(f"The folder of {str(target)!r} does not exist.") from None
    finally:
        draft.unlink(missing_ok=True)


def damaged(path: Any, reason: Any) -> InputError:
    return InputError(
        f"{str(path)!r} is not a whole saved fit ({reason}). It may be truncated, or a file of "
        "another kind; copy or save it again."
    )


def read(path: Any) -> dict[str, Any]:
    with open(_path(path), "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                document = archive.read("fit.json")
                _check_version(path, json.loads(document))

                def decode(value: dict[str, Any]) -> Any:
                    if "$array" not in value:
                        return value
                    with archive.open(value["$array"]) as member:
                        return np.lib.format.read_array(member, allow_pickle=False)

                return json.loads(document, object_hook=decode)
        except InputError:
            raise
        except (
            zipfile.BadZipFile,
            zlib.error,
            KeyError,
            ValueError,
            TypeError,
            EOFError,
            OSError,
        ) as error:
            raise damaged(path, error) from error


def _check_version(path: Any, header: dict[str, Any]) -> None:
    if header["format"] != FORMAT:
        raise ValueError(f"its format is {header['format']!r}")
    if header["version"] > VERSION:
        raise InputError(
            f"{str(path)!r} has format version {header['version']}, from semirep_sm "
            f"{header['written_by']}; this release reads up to version {VERSION}. "
            "Upgrade semirep_sm."
        )
