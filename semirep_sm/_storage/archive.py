"""The saved file: a zip of one JSON document and the arrays that it names. See docs/saving.md."""

import json
import os
import secrets
import stat
import zipfile
import zlib
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import InputError, InputTypeError
from .._version import __version__

FORMAT, VERSION = "semirep_sm.fit", 3


def _path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputTypeError(f"path must be a file name, not {type(path).__name__}.")
    return Path(path)


def write(path: Any, record: dict[str, Any]) -> None:
    """Write beside the target and then rename, so that a failure leaves any old file whole."""
    target, arrays = Path(os.path.realpath(_path(path))), []
    old = target.stat() if target.exists() else None
    if old and not stat.S_ISREG(old.st_mode):
        raise InputError(f"{str(path)!r} is a folder or a device. Give the name of a file.")

    def encode(value: Any) -> Any:
        if isinstance(value, np.generic):
            return value.item()
        arrays.append(value)
        return {"$array": f"arrays/{len(arrays) - 1}.npy"}

    header = {"format": FORMAT, "version": VERSION, "written_by": __version__, **record}
    document = json.dumps(header, default=encode, indent=1, allow_nan=False)
    draft = target.with_name(f".{target.name}.{secrets.token_hex(4)}.tmp")
    try:
        # The data must never be readable by more people than the old file allowed.
        with open(draft, "xb", opener=partial(os.open, mode=0o600 if old else 0o666)) as file:
            if old:
                _copy_access(old, draft)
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


def _copy_access(old: os.stat_result, draft: Path) -> None:
    mode = stat.S_IMODE(old.st_mode)
    if draft.stat().st_gid != old.st_gid:
        try:
            os.chown(draft, -1, old.st_gid)
        except OSError:  # another group must not inherit that group's rights
            mode &= ~stat.S_IRWXG
    with suppress(OSError):  # some file systems have no permissions
        draft.chmod(mode)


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

                return _migrated(json.loads(document, object_hook=decode))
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


def _migrated(record: dict[str, Any]) -> dict[str, Any]:
    """A record of any version as one of the present. Keys that were only added have defaults."""
    if record["version"] == 1:
        record["specification"]["rules"] = 1
    return record


def _check_version(path: Any, header: dict[str, Any]) -> None:
    if header["format"] != FORMAT:
        raise ValueError(f"its format is {header['format']!r}")
    if header["version"] > VERSION:
        raise InputError(
            f"{str(path)!r} has format version {header['version']}, from semirep_sm "
            f"{header['written_by']}; this release reads up to version {VERSION}. "
            "Upgrade semirep_sm."
        )
