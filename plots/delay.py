"""The eigenvalues of a linear delay system in the complex plane."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from .style import GREY, new_figure


def draw(dataset: xr.Dataset) -> Figure:
    figure = new_figure(f"{dataset.attrs['title']}: {dataset.attrs['stability']}", 6, 5)
    axes = figure.subplots()
    real, imaginary = dataset["eigenvalue_real"].values, dataset["eigenvalue_imag"].values
    axes.axvline(0, color=GREY, linewidth=0.8)
    axes.plot(np.tile(real, 2), np.concatenate([imaginary, -imaginary]), "o")
    for x, y, multiplicity in zip(real, imaginary, dataset["multiplicity"].values, strict=True):
        if multiplicity > 1:
            axes.annotate(f"×{multiplicity}", (x, y), xytext=(6, 4), textcoords="offset points")
    axes.set(xlabel="real part", ylabel="imaginary part")
    return figure
