"""What a continuation finds, before it is put in a Dataset."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ...model.definition import Array
from ..equilibrium.point import Point
from ..equilibrium.species import Species
from ..equilibrium.spectrum import Spectrum
from .path import Path
from .sheet import Sheet
from .tracker import End, Node


class Stability(NamedTuple):
    stable: bool | None = None
    unstable: float = np.nan  # the number of eigenvalues with a positive real part
    rightmost: complex = complex(np.nan, np.nan)

    @staticmethod
    def of(found: Spectrum) -> "Stability":
        rates = found.eigenvalues
        count = float((1 + (rates.imag > 0)) @ (rates.real > found.errors)) if found.complete else np.nan
        return Stability(found.stable, count, *rates[:1])


class SmallCycle(NamedTuple):
    """With d = p - p₀ of the sign `side`: half the range is amplitude √|d|, and the period 2π/ω + slope d."""

    side: float
    amplitude: Array  # by the run's names
    period_slope: float
    error: float  # relative, of the squared amplitude


@dataclass(eq=False)
class Special:
    """A bifurcation point. `branch` is the number of the branch or curve on which it lies."""

    kind: str
    branch: int
    parameters: Array
    values: dict[str, float]
    point: Point | None = None  # None on a branch of cycles
    node: Node | None = None
    frequency: float = np.nan
    second_frequency: float = np.nan
    error: float = np.nan  # of the parameter, on a branch of cycles
    direction: str = ""
    note: str = ""
    invader: Species | None = None
    rising: bool = False  # as the parameter rises, the invader gains or the pair of eigenvalues moves right
    speed: float = np.nan  # at which a pair moves right or left, by the parameter
    example: Point | None = None  # holds the invader at a size at which it matters
    changes_stability: bool = False
    small_cycle: SmallCycle | None = None


@dataclass(eq=False)
class Branch:
    """Equilibria along a path. Each row is a place on it, the node there and its stability."""

    number: int
    sheet: Sheet
    path: Path
    kind: str = "equilibrium"
    invader: str = ""  # of a transcritical curve
    rows: list[tuple[float, Node, Stability]] = field(default_factory=list)

    def ordered(self) -> list[tuple[float, Node, Stability]]:
        return sorted(self.rows, key=lambda row: row[0])

    def special(self, kind: str, node: Node) -> Special:
        point = self.sheet.point(node.y)
        return Special(kind, self.number, node.y[self.sheet.free], point.named(), point, node)

    def endings(self) -> list[str]:
        """Why each end is one."""
        nodes = self.path.nodes
        return [
            self._ending(end, node) for end, node in zip(self.path.ends, (nodes[0], nodes[-1]), strict=True)
        ]

    def _ending(self, end: End, node: Node) -> str:
        where = self.sheet.window.where(self.sheet.point(node.y))
        if end.kind == "closed":
            return "closes on itself"
        if end.kind == "asymptote":
            return f"has an asymptote near {where}"
        if end.kind == "failed":
            return f"stops at {where}: {end.detail.rstrip('.')}"
        if end.wall in self.sheet.free:
            return "reaches the edge of the range"
        lost = (species.name for species, index in self.sheet.amplitudes.items() if index == end.wall)
        return f"loses {name} at {where}" if (name := next(lost, "")) else f"loses its frequency at {where}"
