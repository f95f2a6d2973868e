"""Find the figure that belongs to a result, and save it."""

from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

import xarray as xr
from matplotlib.figure import Figure

from ..base.errors import InputError
from ..simulate.io.atomic import PathLike, atomic, check_writable
from ..simulate.io.files import Savable, as_dataset
from ..simulate.io.stamp import origin_of
from .style import space_ticks, styled

_FORMATS = ("png", "pdf", "svg", "eps", "jpg", "jpeg", "tif", "tiff", "webp")


def plot(result: xr.Dataset | Savable | PathLike, file: PathLike | None = None) -> Figure:
    """Draw a result.

    Parameters
    ----------
    result
        What `run` or an analysis returned, or the path of its netCDF file.
    file
        Where to save the figure: a name that ends in .png, .pdf or .svg.

    Returns
    -------
    matplotlib.figure.Figure
        It shows itself in a notebook.

    Raises
    ------
    InputError
        If this is no result, or the file cannot be written.

    Examples
    --------
    >>> figure = structpop.plot(structpop.delay_eigenvalues({1: -1}), "spectrum.svg")
    """
    dataset = as_dataset(result)
    if file is not None:
        check_figure_path(file)
    kind = str(dataset.attrs.get("kind", "")).replace("-", "_")
    name = f"{__package__}.{kind}"
    draw = getattr(import_module(name), "draw", None) if kind.isidentifier() and find_spec(name) else None
    if draw is None:
        raise InputError(f"{origin_of(dataset)}: there is no figure for this. Give a run or an analysis.")
    with styled():
        figure: Figure = draw(dataset)
        space_ticks(figure)
        if file is not None:
            with atomic(file) as draft:
                figure.savefig(draft, format=_format(file))
    return figure


def check_figure_path(path: PathLike) -> None:
    if _format(path) not in _FORMATS:
        raise InputError(f"{path}: this is no kind of figure. End the name in .png, .pdf or .svg.")
    check_writable(path)


def _format(path: PathLike) -> str:
    return Path(path).suffix.lower().removeprefix(".")
