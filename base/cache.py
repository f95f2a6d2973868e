"""Compiled code on disk. The cache only ever saves time: whatever is wrong with it, we compile again."""

import hashlib
import os
import secrets
from contextlib import suppress
from pathlib import Path

from platformdirs import user_cache_path

_VARIABLE = "STRUCTPOP_CACHE"


def cache_folder() -> Path:
    return Path(os.environ.get(_VARIABLE) or user_cache_path("structpop", appauthor=False))


def fetch(key: str) -> bytes | None:
    """What was stored under the key, if it is there and whole."""
    try:
        stored = _path(key).read_bytes()
    except OSError:  # it is then compiled again, to the same code
        return None
    checksum, content = stored[:32], stored[32:]
    return content if checksum == _checksum(key, content) else None


def store(key: str, content: bytes) -> None:
    path = _path(key)
    with suppress(OSError):  # which only costs the next process time
        # A folder that the user chose may be meant for sharing, so there the umask alone sets who can read.
        path.parent.mkdir(parents=True, exist_ok=True, mode=0o777 if os.environ.get(_VARIABLE) else 0o700)
        draft = path.with_name(f".{secrets.token_hex(6)}.part")
        try:
            with draft.open("xb") as file:
                file.write(_checksum(key, content) + content)
            os.replace(draft, path)
        finally:
            draft.unlink(missing_ok=True)


def _path(key: str) -> Path:
    return cache_folder() / hashlib.sha256(key.encode()).hexdigest()[:40]


def _checksum(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).digest()
