"""The ready models, one TOML file each."""

from functools import cache
from os import PathLike
from os.path import exists
from pathlib import Path
from typing import TYPE_CHECKING

from ..base.errors import InputError, suggest

if TYPE_CHECKING:
    from ..model.model import Model

FOLDER = Path(__file__).parent


def names() -> list[str]:
    return sorted(file.stem for file in FOLDER.glob("*.toml"))


def load(source: str | PathLike[str]) -> "Model":
    """Open a ready model or a model file.

    Parameters
    ----------
    source
        A scenario's name, as `structpop list` shows it, or a file's path.

    Returns
    -------
    Model
        Checked, and ready for any analysis.

    Raises
    ------
    InputError
        If there is no such model, or the file is at fault.

    Examples
    --------
    >>> structpop.load("forest").parameters["mu"]
    0.2
    """
    from ..model.model import read_model

    if isinstance(source, str) and source in names():
        return _scenario(source)
    path = Path(source)
    if not exists(path) and not path.suffix and len(path.parts) <= 1:
        raise InputError(f"{source}: there is no such scenario or file. {suggest(str(source), names())}")
    return read_model(path)


@cache
def _scenario(name: str) -> "Model":
    from ..model.model import parse_model

    return parse_model((FOLDER / f"{name}.toml").read_text(encoding="utf-8"), name)
