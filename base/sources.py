"""Which of the package's files a compiled function is made from."""

import hashlib
import re
from collections.abc import Iterator
from functools import cache
from pathlib import Path

_SETUP = Path(__file__).with_name("jit.py")
_TYPES = _SETUP.parents[1] / "model" / "definition.py"  # compiled modules only annotate with its types
_TABLES = _SETUP.parents[1] / "numerics" / "polynomials.py"  # from which plain modules make constants
_COMPILED = re.compile(r"^@(inner|entry)", re.MULTILINE)
_IMPORT = re.compile(r"^from (\.+)([\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


@cache
def fingerprint(file: Path) -> str:
    """A hash of all the text on which the compiled functions of a module depend."""
    return hashlib.sha256("".join(sorted(sources(file).values())).encode()).hexdigest()


def sources(file: Path) -> dict[Path, str]:
    """The text of the module, of all that compiled modules import, and of the homes of their constants.

    A constant is frozen into the code, so a name in capitals is followed through plain modules too.
    """
    texts = {path: path.read_text("utf-8") for path in (_SETUP, *_SETUP.with_name("compiler").glob("*.py"))}
    pending = [file]
    while pending:
        if (path := pending.pop()) in texts or not path.is_file():
            continue
        text = texts[path] = path.read_text("utf-8")
        compiled = _COMPILED.search(text)
        for home, name in _imports(path, text):
            if name.isupper() or (home != _TYPES if compiled else home == _TABLES):
                pending.append(home)
    return texts


def _imports(path: Path, text: str) -> Iterator[tuple[Path, str]]:
    """Each name that a module takes from within the package, and the file that it comes from."""
    for dots, module, names in _IMPORT.findall(text):
        for name in re.findall(r"\w+", names):
            yield path.parents[len(dots) - 1].joinpath(*(module or name).split(".")).with_suffix(".py"), name
