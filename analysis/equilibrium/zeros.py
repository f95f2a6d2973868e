"""The zeros of det Δ in a box: found by Newton's method, and counted by the argument principle."""

import math
from collections.abc import Iterable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from .characteristic import Characteristic
from .transfer import Complex

_WORK = 1_500_000  # the values of Δ, times its segments, that one search may use: some seconds
_DENSE = 600


class Box(NamedTuple):
    """A box that starts at height 0 stands for itself and its mirror image."""

    left: float
    right: float
    bottom: float
    top: float

    def holds(self, rate: complex) -> bool:
        return self.left < rate.real < self.right and self.bottom <= rate.imag < self.top

    @property
    def outline(self) -> list[complex]:
        """Anticlockwise. For a mirrored box the upper half is enough."""
        left, right, bottom, top = self
        corners = [complex(right, bottom), complex(right, top), complex(left, top), complex(left, bottom)]
        return [*corners, corners[0]] if bottom else corners

    def halves(self) -> tuple["Box", "Box"]:
        # Not quite the middle, where a model with round numbers might have a zero.
        if self.top - self.bottom > 0.5 * (self.right - self.left):
            cut = self.bottom + 0.473 * (self.top - self.bottom)
            return self._replace(top=cut), self._replace(bottom=cut)
        cut = self.left + 0.237 * (self.right - self.left)
        return self._replace(right=cut), self._replace(left=cut)


class Zeros:
    """`found` holds those on or above the real axis, each as often as it is multiple.

    All work is on det Δ with these divided out, so none is found twice and a count gives those missing.
    `delay` is the longest that matters: it sets how fast the determinant can turn.
    """

    def __init__(self, delta: Characteristic, slow_rate: float, delay: float) -> None:
        self.delta, self.slow_rate, self.delay = delta, slow_rate, delay
        self.found: list[complex] = []
        self._allowance = _WORK / (delta.segments + 100)
        self.hints: list[complex] = []  # where the last count passed close to a zero

    def _deflated(self, rates: Complex) -> tuple[Complex, Complex]:
        value, slope = self.delta.logarithm(rates)
        self._allowance -= len(rates)
        gaps = rates[:, None] - np.array([*self.found, *(z.conjugate() for z in self.found if z.imag)])
        with np.errstate(all="ignore"):
            return value - np.log(gaps).sum(axis=1), slope - (1 / gaps).sum(axis=1)

    def chase(self, guesses: Iterable[complex], box: Box) -> None:
        """Add the zero in the box that Newton's method reaches from each guess, if it does."""
        starts = np.array(list(guesses), dtype=np.complex128)
        for start, end in zip(starts.tolist(), self._race(starts).tolist(), strict=True):
            known = (*self.found, end.conjugate() if end.imag else math.inf)
            if box.holds(end) and min(abs(end - z) for z in known) > 1e-3 * (abs(end) + self.slow_rate):
                self.found.append(end)
            else:
                self._chase(start + 1e-7 * (abs(start) + self.slow_rate) * (start in self.found), box)

    def _race(self, starts: Complex) -> Complex:
        """A few steps from all starts at once, which is enough for good ones. NaN for the others."""
        rates, scale = starts.copy(), np.abs(starts) + self.slow_rate
        steps, ends = np.full(len(rates), np.inf), np.full(len(rates), np.nan, dtype=np.complex128)
        going = np.arange(len(rates))
        for _ in range(5):
            if not len(going):
                break
            with np.errstate(all="ignore"):
                step = 1 / self._deflated(rates[going])[1]
            rates[going] -= np.where(rates[going].imag, step, step.real)
            done = np.abs(step) < np.minimum(1e-7 * scale[going], 1e-2 * steps[going])
            done &= np.isfinite(steps[going])
            ends[going[done]], steps[going] = rates[going[done]], np.abs(step)
            going = going[~done & (np.abs(step) < 0.3 * scale[going])]
        return ends

    def _chase(self, rate: complex, box: Box) -> None:
        previous, slack = math.inf, 0.2 * abs(box.left) + 0.5 * self.slow_rate
        for _ in range(40):
            slope = complex(self._deflated(np.array([rate]))[1][0])
            step = 0 if math.isinf(slope.real) else 1 / slope if slope else math.nan
            rate -= step if rate.imag else step.real
            rate = complex(rate.real, abs(rate.imag))
            if not box._replace(left=box.left - slack, bottom=0).holds(rate):
                return
            scale = abs(rate) + self.slow_rate
            if abs(step) < 1e-7 * scale and abs(step) < 1e-2 * previous < math.inf:
                if rate.imag > 1e-4 * scale or not rate.imag:
                    self.found.append(rate)
                    return
                break
            if abs(step) < 1e-5 * scale and abs(step) > 0.2 * previous:
                break  # slow, as at a multiple zero
            previous = abs(step) or 1e-300
        if abs(step) < 1e-4 * scale:
            self.found += self.cluster(rate, 4e-4 * scale)

    def cluster(self, centre: complex, radius: float) -> list[complex]:
        """The new zeros in a small circle, from its moments. Those that rounding has split are joined."""
        centre = complex(centre.real, centre.imag * (centre.imag > radius / 2))
        circle = np.exp(2j * np.pi * (np.arange(32) + 0.5) / 32).astype(np.complex128)
        slope = radius * self._deflated(centre + radius * circle)[1]
        if not abs((total := np.mean(slope * circle)) - np.round(total.real)) < 0.1:
            return []
        count = round(total.real)
        sums = [np.mean(slope * circle ** (power + 1)) for power in range(1, count + 1)]
        polynomial = [1 + 0j]
        for k in range(1, count + 1):  # Newton's identities
            polynomial.append(complex(-sum(polynomial[k - i] * sums[i - 1] for i in range(1, k + 1)) / k))
        roots = np.roots(polynomial if centre.imag else np.real(polynomial))
        if count > 1 and radius * np.abs(roots - roots.mean()).max() < 1e-11 ** (1 / count) * (
            abs(centre) + self.slow_rate
        ):
            roots = np.full(count, roots.mean() if centre.imag else roots.mean().real)
        return [complex(z) for z in centre + radius * roots if z.imag >= 0]

    def missing(self, box: Box) -> tuple[int, complex] | None:
        """How many zeros in the box are not yet found and roughly their mean, if that can be told."""
        path = self._path(box)
        value, slope = self._deflated(path)
        while True:
            steps, change = np.diff(path), np.diff(value)
            change = change.real + 1j * ((change.imag + np.pi) % (2 * np.pi) - np.pi)
            # Both ends must foretell the change, or a zero may lie close to the step.
            foretold = np.maximum(np.abs(slope[:-1] * steps - change), np.abs(slope[1:] * steps - change))
            if not len(unsure := np.flatnonzero(~(foretold < 0.5))):
                break
            if (
                len(unsure) > self._allowance
                or np.abs(steps[unsure]).min() < 1e-10 * self.slow_rate
                or np.isnan(value).any()
            ):
                return None
            middles = path[unsure] + steps[unsure] / 2
            more = (middles, *self._deflated(middles))
            path, value, slope = (
                np.insert(old, unsure + 1, new) for old, new in zip((path, value, slope), more, strict=True)
            )
        near = np.abs(slope)
        peaks = 1 + np.flatnonzero((near[1:-1] > near[:-2]) & (near[1:-1] > near[2:]))
        self.hints = [z for z in (path[peaks] - 1 / slope[peaks]).tolist() if box.holds(z)][:60]
        moment = ((path[:-1] + steps / 2) * change).sum()
        if box.bottom:
            count = round(change.imag.sum() / (2 * np.pi))
            return count, complex(moment / (2j * np.pi * max(count, 1)))
        count = round(change.imag.sum() / np.pi)
        return count, complex(moment.imag / (np.pi * max(count, 1)))

    def _path(self, box: Box) -> Complex:
        """The first points on the outline. Upright edges get enough to see any resonance of the delays."""
        pieces = []
        for start, end in pairwise(box.outline):
            if start.imag == end.imag:
                pieces.append(np.linspace(start, end, 5)[:-1])
                continue
            # Right of the axis long delays have died down, and at very high frequencies they are blurred.
            spacing = max(3 / (self.delay + 1e-300), 0.7 * start.real)
            blurred = spacing * (_DENSE if self.delta.segments < 600 else _DENSE // 3)
            heights = [box.bottom]
            while heights[-1] < box.top:
                step = spacing if heights[-1] < blurred else 0.02 * heights[-1]
                heights.append(min(box.top, heights[-1] + min(step, (box.top - box.bottom) / 3.9)))
            pieces.append(
                start.real + 1j * np.array(heights[:-1] if end.imag > start.imag else heights[:0:-1])
            )
        return np.concatenate([*pieces, box.outline[-1:]])

    def hunt(self, box: Box) -> bool:
        """Find every zero in the box, halving it as needed. True if none is left."""
        pending = [box]
        while pending and self._allowance > 0:
            part, before = pending.pop(), len(self.found)
            if (result := self.missing(part)) is None or result[0] < 0:
                return False
            count, mean = result
            if not count:
                continue
            self.chase([mean if part.bottom or count == 1 else mean + 0.37j * part.top], box)
            self.chase(self.hints if len(self.found) - before < count else (), box)
            pending += [part] if 4 * (len(self.found) - before) >= count else part.halves()
        return not pending
