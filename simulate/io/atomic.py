"""Write a file so that it is either whole or as it was before."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ...base.errors import InputError

PathLike = str | os.PathLike[str]


@contextmanager
def atomic(path: PathLike) -> Iterator[Path]:
    """Give a draft to write, which takes the place of `path` once it is safely on the disk."""
    with _draft(path) as (draft, target):
        yield draft
        with draft.open("r+b") as file:
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        os.replace(draft, target)


def check_writable(path: PathLike) -> None:
    """Raise what `atomic` would, as far as that can be known beforehand."""
    with _draft(path):
        pass


@contextmanager
def _draft(path: PathLike) -> Iterator[tuple[Path, Path]]:
    if "\0" in os.fspath(path):
        raise InputError(f"{path}: a file's name cannot hold a null character. Save under another name.")
    target = Path(os.path.realpath(os.path.expanduser(path)))
    draft = target.parent / f".{secrets.token_hex(6)}.part"
    try:
        if not target.parent.is_dir():
            raise InputError(f"{path}: there is no folder {Path(path).parent}. Create it, or save elsewhere.")
        if target.exists() and not target.is_file():
            raise InputError(f"{path}: this is a folder or a device. Give the name of a file.")
        if target.exists() and not os.access(target, os.W_OK):
            raise InputError(f"{path}: the file is read-only. Save under another name.")
        draft.touch(exist_ok=False)
        yield draft, target
    except OSError as error:
        raise InputError(
            f"{path}: cannot be written ({error.strerror or error}). Any earlier file of that name is "
            "unchanged. Free some space, or save elsewhere."
        ) from None
    finally:
        with suppress(OSError):  # after a good save the draft has its final name
            draft.unlink()
