"""The version of the installed package."""

from functools import cache
from importlib import metadata


@cache
def version() -> str:
    try:
        return metadata.version("structpop")
    except metadata.PackageNotFoundError:  # run from a checkout
        return "unknown"
