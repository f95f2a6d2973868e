"""The look that all figures share."""

import io
import textwrap
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.ticker import AutoLocator

from ..base.errors import printable
from ..base.exclusive import EXCLUSIVE
from ..simulate.io.stamp import units_of

# Okabe and Ito's colours, which stay apart under colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
GREY = "#777777"
DENSITY_COLOURS = "YlGnBu"

_SETTINGS: dict[Any, Any] = {
    "axes.formatter.limits": (-4, 6),
    "axes.formatter.use_mathtext": False,
    "axes.formatter.useoffset": False,
    "axes.prop_cycle": matplotlib.rcsetup.cycler(color=COLOURS),
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 10,
    "figure.titlesize": 12,
    "font.size": 9,
    "legend.frameon": False,
    "lines.linewidth": 1.3,
    "savefig.dpi": 150,
    "text.usetex": False,
}


class NotebookFigure(Figure):
    """Shows itself in a notebook, though pyplot does not know of it and so keeps nothing alive."""

    def _repr_png_(self) -> bytes:
        with EXCLUSIVE:
            self.savefig(image := io.BytesIO(), format="png", dpi=100)
        return image.getvalue()


class _SpacedLocator(AutoLocator):
    """Matplotlib allows each label three ems, which "-0.125" overruns. This takes fewer ticks until they fit."""

    def __call__(self) -> Any:
        axis: Any = self.axis
        ems = axis.axes.bbox.width * 72 / axis.axes.figure.dpi / _SETTINGS["font.size"]
        low, high = axis.get_view_interval()
        for bins in ("auto", *range(8, 1, -1)):
            self.set_params(nbins=bins)
            ticks = super().__call__()
            longest = max(map(len, axis.get_major_formatter().format_ticks(ticks)))
            # A digit is 0.64 em wide, and one more keeps neighbours apart.
            if len(ticks) < 2 or ems * abs((ticks[1] - ticks[0]) / (high - low)) >= 0.64 * (longest + 1):
                break
        return ticks


def space_ticks(figure: Figure) -> None:
    for axes in figure.axes:
        if type(axes.xaxis.get_major_locator()) is AutoLocator:
            axes.xaxis.set_major_locator(_SpacedLocator())


@contextmanager
def styled() -> Iterator[None]:
    with EXCLUSIVE, matplotlib.rc_context(_SETTINGS):
        yield


def new_figure(title: str, width: float = 10, height: float = 6) -> Figure:
    """An empty figure of that size in inches, which lays out its own panels."""
    figure = NotebookFigure(figsize=(width, height), layout="constrained")
    figure.suptitle(text(title, int(10 * width)))
    return figure


def text(words: object, width: int = 60) -> str:
    """A user's words as Matplotlib will show them unchanged: wrapped, and with no $ read as mathematics."""
    lines = textwrap.wrap(str(words), width, max_lines=3, placeholder=" …")
    return printable("\n".join(lines)).replace("$", r"\$")


def label(variable: xr.DataArray, width: int = 36) -> str:
    """The label of an axis: the variable's description, or else its name, and its units."""
    words = str(variable.attrs.get("long_name", variable.name))
    if len(words) > 2 * width:
        words = str(variable.name)
    units = units_of(variable.attrs)
    return text(f"{words} ({units})" if units else words, width)
