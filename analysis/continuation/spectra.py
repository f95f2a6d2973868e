"""The eigenvalues that decide stability: those of the residents, and one real one for each absent population.

An absent population's other eigenvalues lie left of its real one, and there can be thousands of them.
"""

from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from ...base.arrays import Array, Complex
from ...base.errors import InputError, NumericalError
from ...numerics.work import nominal_time
from ...numerics.zeros import polish
from ..equilibrium.characteristic import Characteristic
from ..equilibrium.matrix_spectrum import Dynamics, for_rates
from ..equilibrium.point import NEUTRAL, Point
from ..equilibrium.reduced import seed
from ..equilibrium.species import Species
from ..equilibrium.spectrum import Spectrum, spectrum
from ..equilibrium.steady import Balance
from ..equilibrium.timescales import TimeScales

_LAST_STEP = 1e-6  # of Newton's method, relative; it leaves an error of about its square
_RATES = 8  # at which Δ is evaluated at once; on a seventh of a bracket they interpolate it to about 8 digits
_LAST_TERM = 1e-6  # of such a polynomial, against its slope: with more, a narrower bracket is taken
_NEAR_EDGE = 0.9  # of the way to the continuous spectrum, where lives must be followed ten times as long
_COSTLY = 0.5  # nominal seconds after which we make do with a bound on the rightmost eigenvalue


class Stability(NamedTuple):
    stable: bool | None = None
    unstable: float = np.nan  # the number of eigenvalues with a positive real part
    rightmost: complex = complex(np.nan, np.nan)
    caveat: str = ""  # why it is undecided, if a computation failed

    @staticmethod
    def of(found: Spectrum) -> "Stability":
        rates = found.eigenvalues
        count = float((1 + (rates.imag > 0)) @ (rates.real > found.errors)) if found.complete else np.nan
        return Stability(found.stable, count, *rates[:1])


def _absent_populations(point: Point) -> list[Species]:
    populations = point.steady.definition.populations
    missing = {p.first_input for i, p in enumerate(populations) if i not in point.present}
    return [species for species in point.absent if species.pivot in missing]


class Residents(Point):
    """An equilibrium of the model without the populations that are absent from it."""

    def __init__(self, point: Point) -> None:
        super().__init__(point.steady, point.unknowns, point.values, point.error)
        self._whole = point
        # Not worked out anew: with no individuals at all, a rate such as catch / adults is not defined.
        self._linearised = point._linearised

    @cached_property
    def absent(self) -> list[Species]:
        return [species for species in self._whole.absent if species not in _absent_populations(self._whole)]

    @cached_property
    def balance(self) -> Balance:
        return self._whole.balance.among(self.present)


def resident_spectrum(point: Point) -> Spectrum:
    """The eigenvalues that decay by less than a factor e in the longest delay, or else the rightmost."""
    try:
        residents = Residents(point)
        if not point.present:
            return spectrum(residents, count=len(point.inputs))
        if point.balance.stationary is not None:
            return spectrum(residents, count=2)
        scales, began = TimeScales(residents), nominal_time()
        near = spectrum(residents, count=1, right_of=max(-scales.slow_rate, scales.abscissa / 2))
        if near.complete and (len(near.eigenvalues) or nominal_time() - began > _COSTLY):
            return near
        wider = spectrum(residents, count=1)
        return wider if wider.complete and (wider.line < near.line or not near.complete) else near
    except (InputError, NumericalError) as error:
        return Spectrum(np.zeros(0, dtype=np.complex128), np.zeros(0), np.nan, False, str(error))


def polished(point: Point, rates: Complex, refined: bool = False) -> Complex:
    """The residents' eigenvalues that Newton's method reaches from good guesses.

    A `refined` Δ has segments of at most a third of the length, by which the error of the usual one is measured.
    """
    if not len(rates):
        return rates
    if point.balance.stationary is not None:
        dynamics = for_rates(Residents(point), rates, refined)
        return np.array([dynamics.nearest(rate)[0] for rate in rates])
    reach, left = np.abs(rates).max() * (1.5 if refined else 0.5), min(0.0, rates.real.min())
    delta = Characteristic(Residents(point), reach, left, tolerance=10 * point.steady.tolerance)
    found = polish(delta.at, rates, delta.slow_rate, _LAST_STEP)
    if not found.within(_LAST_STEP).all():
        raise NumericalError("the eigenvalue is lost")
    return found.values


def stability_at(point: Point, residents: Spectrum | None = None, nearby: float = 0.0) -> Stability:
    """From the residents' spectrum, and the sign of the invasion margin of each absent population.

    A growth rate serves only to name the rightmost eigenvalue. No verdict rests on its accuracy.
    `nearby` is a guess of it.
    """
    found = resident_spectrum(point) if residents is None else residents
    stable, unstable, rightmost, _ = Stability.of(found)
    # A followed eigenvalue may have passed the line, and an invader's must still be compared with it.
    floor = min(0.0, rightmost.real if len(found.eigenvalues) else found.line) if found.complete else 0.0
    caveat = "" if found.complete else found.caveat
    for species in _absent_populations(point):
        try:
            if np.isnan(margin := point.invasion(species)[0]):
                raise NumericalError(f"a rare {species.name} has no growth rate")
            rate = 0.0 if abs(margin) < NEUTRAL else _growth_rate(point, species, margin > 0, floor, nearby)
        except (InputError, NumericalError) as error:
            margin, rate, unstable, caveat = 0.0, None, np.nan, str(error)
        if margin >= NEUTRAL:
            stable, unstable = False, unstable + 1
        elif margin > -NEUTRAL and stable:
            stable = None
        if rate is not None and not rightmost.real >= rate:
            rightmost = complex(rate)
    return Stability(stable, unstable, rightmost, caveat)


def _growth_rate(point: Point, species: Species, grows: bool, floor: float, guess: float) -> float | None:
    """Where the species' own block of Δ has the dominant eigenvalue 0. None if that is left of `floor`."""
    if point.balance.stationary is not None:
        return _rightmost_of(point, species, floor)
    ages = [
        life.last_age - life.first_age
        for response in point.balance.responses.values()
        for life in response.lives
    ]
    near, far = 0.0, (8 if grows else -2) / (max(ages, default=0.0) or 1.0)
    if guess / far > 1:
        far = guess * (1.3 if grows else 1)
    edge = -np.inf if grows else _NEAR_EDGE * TimeScales(point).abscissa
    for _ in range(12 if grows else 6):
        rates = np.linspace(near, far := max(far, edge), _RATES)
        try:
            delta = Characteristic(point, abs(far) / 3, min(far, 0.0), tolerance=1e-9)
            margins = partial(_margins, delta, _own_rows(point, species, delta))
            passed = (margins(rates) > 0) != grows
        except NumericalError:  # sums over a life diverge so far left, where the spectrum is continuous
            if grows:
                raise
            return None
        if passed.any():
            if not (first := int(np.argmax(passed))):  # the rate is `near` to within the error of Δ
                return near
            return _zero_between(margins, rates[first - 1], rates[first])
        if far <= max(floor, edge):
            return None
        near, far = far, far * (4 if grows else 2)
    if grows:
        raise NumericalError(f"a rare {species.name} grows at a rate beyond {near:.3g}")
    return None


def _rightmost_of(point: Point, species: Species, floor: float) -> float | None:
    """The same for a model with `feels`, from the population's own block of the matrix."""
    index = [p.first_input for p in point.steady.definition.populations].index(species.pivot)
    dynamics = Dynamics(point, populations=(populations := [*point.present, index]))
    if (rate := float(dynamics.eigenvalues(index).real.max(initial=-np.inf))) > 0:
        return rate
    # A decline needs a mesh that follows the old further, which can be had only so far to the left.
    floor = max(floor, dynamics.edge / 2, -dynamics.frequency / 4)
    rate = float(Dynamics(point, 0.0, floor, False, populations).eigenvalues(index).real.max(initial=-np.inf))
    return rate if rate > floor else None


def _own_rows(point: Point, species: Species, delta: Characteristic) -> list[int]:
    own = [i for i in species.core if i < len(point.inputs)]
    for part in delta.parts:
        places = np.array(point.steady.births[part.response.block.index])[part.response.entries[part.kinds]]
        own += (part.lives.start + np.flatnonzero(np.isin(places, species.core))).tolist()
    return own


def _margins(delta: Characteristic, own: list[int], rates: Array) -> Array:
    blocks = -delta.at(rates.astype(np.complex128))[:, 0].real[:, own][:, :, own]
    if not np.isfinite(blocks).all():
        raise NumericalError(f"the sums over a life overflow at a growth rate of {rates[-1]:.3g}")
    return np.asarray(np.linalg.eigvals(blocks).real.max(axis=1))


def _zero_between(margins: Callable[[Array], Array], low: float, high: float, narrow: bool = True) -> float:
    """That of a polynomial through the margins, for Δ at several rates costs little more than at one."""
    polynomial = np.polynomial.Chebyshev.interpolate(margins, _RATES - 1, (low, high))
    if polynomial(low) * polynomial(high) > 0:  # the zero is an end, to within the polynomial's error
        return min(low, high, key=lambda end: abs(polynomial(end)))
    zero = float(brentq(polynomial, low, high, rtol=1e-9, xtol=1e-30))
    if narrow and abs(polynomial.coef[-1]) > _LAST_TERM * abs(polynomial.coef[1]):
        return _zero_between(margins, zero - (high - low) / 20, zero + (high - low) / 20, narrow=False)
    return zero


def is_invaders(point: Point, rate: complex) -> bool:
    """Whether an eigenvalue belongs to an absent allele or infection. That cannot swing about 0."""
    if not point.absent:
        return False
    if point.balance.stationary is None:
        vector = Characteristic(Residents(point), abs(rate) / 2, min(0.0, rate.real)).null_vector(rate)
    else:
        dynamics = for_rates(Residents(point), np.array([rate]))
        vector = dynamics.to_inputs @ dynamics.nearest(rate)[1]
    mode, present = np.abs(vector[: len(point.inputs)]), point.inputs != 0
    resident = (mode[present] / np.abs(point.inputs[present])).max(initial=0)
    return any(
        mode[species.pivot] > 1e-5 * resident * abs(seed(point, species)[species.pivot])
        for species in point.absent
    )
