"""Datasets to and from netCDF, whose library takes only some paths, some names and one thread."""

import json
import re
import shutil
import tempfile
import unicodedata
from collections.abc import Hashable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ...base.exclusive import EXCLUSIVE

# The library reads a backslash as a slash, other signs as parts of a URL, and all bytes as UTF-8.
_PLAIN_PATH = re.compile(r"[A-Za-z0-9 ._+-]+")
# The NetCDF User's Guide, "Permitted Characters in NetCDF Names".
_LEGAL_NAME = re.compile(r"[\w\x80-\U0010ffff][^/\x00-\x1f\x7f]*(?<! )")
_LONGEST_NAME = 240  # bytes: the library allows 256, and may add a prefix of 15
_NOT_TEXT = re.compile(r"[\x00\ud800-\udfff]")  # the latter are bytes of a path that are not UTF-8
_ORIGINAL_NAMES = "original_names"


def write_netcdf(dataset: xr.Dataset, path: Path) -> None:
    if all(_PLAIN_PATH.fullmatch(part) for part in path.parts[1:]):
        _write(dataset, path)
        return
    with tempfile.TemporaryDirectory() as folder:
        _write(dataset, plain := Path(folder, "result.nc"))
        shutil.copyfile(plain, path)


def read_netcdf(content: bytes) -> xr.Dataset:
    with EXCLUSIVE:
        dataset = xr.load_dataset(content, engine="netcdf4", decode_times=False, decode_timedelta=False)
        return _renamed(dataset, json.loads(dataset.attrs.pop(_ORIGINAL_NAMES, "{}")))


def _write(dataset: xr.Dataset, path: Path) -> None:
    with EXCLUSIVE:
        stored = _storable(dataset)
        bounds = {variable.attrs.get("bounds") for variable in stored.variables.values()}
        encoding: dict[Hashable, dict[str, Any]] = {}
        for name, variable in stored.variables.items():
            encoding[name] = {"_FillValue": None} if name in stored.coords or name in bounds else {}
            if variable.dtype.kind in "fi" and variable.size > 1000:
                encoding[name] |= {"zlib": True, "complevel": 1}
        try:
            stored.to_netcdf(path, engine="netcdf4", encoding=encoding)
        except RuntimeError as error:  # how netCDF4 reports a full disk
            raise OSError(f"{error}; the disk may be full") from None


def _storable(dataset: xr.Dataset) -> xr.Dataset:
    """A copy with only such names and text as the format holds. It records the names that had to change."""
    substitutes = _substitutes({str(name) for name in (*dataset.variables, *dataset.dims)})
    stored = _renamed(dataset.drop_encoding(), substitutes)
    for name, variable in list(stored.variables.items()):
        variable.attrs = _storable_attributes(variable.attrs)
        if variable.dtype.kind in "UO" and _NOT_TEXT.search("".join(map(str, variable.values.flat))):
            stored[name] = variable.dims, np.vectorize(_storable_value)(variable.values), variable.attrs
    stored.attrs = _storable_attributes(dataset.attrs)
    if substitutes:
        stored.attrs[_ORIGINAL_NAMES] = json.dumps({new: old for old, new in substitutes.items()})
    return stored


def _storable_attributes(attrs: Mapping[Any, Any]) -> dict[Any, Any]:
    return {key: _storable_value(value) for key, value in attrs.items() if value is not None}


def _storable_value(value: Any) -> Any:
    if isinstance(value, str):
        return _NOT_TEXT.sub("\ufffd", value)
    return int(value) if isinstance(value, bool | np.bool_) else value


def _substitutes(names: set[str]) -> dict[str, str]:
    """A name of its own for each that the library would refuse or alter."""
    substitutes: dict[str, str] = {}
    for name in sorted(name for name in names if not _is_legal(name)):
        # A character takes up to four bytes, and a number may follow.
        stem = re.sub(r"\W", "_", unicodedata.normalize("NFC", name))[: _LONGEST_NAME // 4 - 2] or "_"
        substitute, count = stem, 1
        while substitute in names or substitute in substitutes.values():
            substitute = f"{stem}_{(count := count + 1)}"
        substitutes[name] = substitute
    return substitutes


def _is_legal(name: str) -> bool:
    return (
        bool(_LEGAL_NAME.fullmatch(name))
        and not _NOT_TEXT.search(name)
        and len(name.encode()) <= _LONGEST_NAME
        and unicodedata.is_normalized("NFC", name)
    )


def _renamed(dataset: xr.Dataset, names: Mapping[str, str]) -> xr.Dataset:
    if not names:
        return dataset
    present = {*dataset.variables, *dataset.dims}  # another program may have dropped some
    renamed = dataset.rename({old: new for old, new in names.items() if old in present}).copy()
    for variable in renamed.variables.values():
        if variable.attrs.get("bounds") in names:
            variable.attrs["bounds"] = names[variable.attrs["bounds"]]
    return renamed
