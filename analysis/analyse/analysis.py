"""The result of `analyse`, and its report."""

import math
import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from ...model.model import Model, Problem
from ...simulate.defaults.scales import scales
from ...simulate.io.stamp import label_of, stamp
from ...simulate.simulation import METHODS
from ...simulate.state import State
from ...simulate.values import value_names
from ..attractor import Attractor
from ..attractor.comparison import Comparison
from ..attractor.lyapunov import Exponent
from ..crosscheck.growth import CrossCheck
from ..equilibrium import Equilibrium
from ..periodic.cycle import Cycle
from ..shared.perturbation import parts, tallies
from ..shared.result import Result, Table, number
from ..shared.wording import duration, listed

if TYPE_CHECKING:
    import xarray as xr

_WIDTH = 100
_HEADINGS = {
    "equilibrium": "an equilibrium",
    "quasiperiodic": "a quasiperiodic oscillation",
    "chaos": "chaos",
    "extinction": "extinction",
    "unbounded": "unbounded growth",
    "undecided": "undecided",
}


class Analysis(Result):
    """What a run settles on, with the equilibrium that belongs to it."""

    def __init__(
        self, model: Model, attractor: Attractor, comparison: Comparison, resolution: str, start: State | None
    ) -> None:
        self._model, self._attractor, self._comparison = model, attractor, comparison
        self._resolution, self._start, self._definition = resolution, start, Problem(model).definition
        self._equilibrium = (
            None if comparison.point is None else Equilibrium(comparison.point, comparison.spectrum)
        )
        self._cycle = Cycle(model, attractor) if attractor.kind == "cycle" else None

    @property
    def model(self) -> Model:
        return self._model

    @property
    def attractor(self) -> str:
        """One of equilibrium, cycle, quasiperiodic, chaos, extinction, unbounded and undecided."""
        return self._attractor.kind

    @property
    def reason(self) -> str:
        """What was seen, or why nothing could be decided."""
        return self._attractor.reason

    @property
    def extinct(self) -> tuple[str, ...]:
        """The populations and environment variables that died out, or were never there."""
        return self._attractor.extinct

    @property
    def equilibrium(self) -> Equilibrium | None:
        """The one that the run reaches or circles. None if there is none, or the model is forced."""
        return self._equilibrium

    @property
    def cycle(self) -> Cycle | None:
        return self._cycle

    @property
    def lyapunov(self) -> float | None:
        """The largest Lyapunov exponent, per unit of time."""
        return None if (exponent := self._exponent()) is None else exponent.value

    @property
    def lyapunov_error(self) -> float | None:
        return None if (exponent := self._exponent()) is None else exponent.error

    @property
    def cross_check(self) -> CrossCheck | None:
        """The rightmost eigenvalue, the rate measured in a perturbed simulation, and the tolerance."""
        return self._comparison.check

    @property
    def agrees(self) -> bool | None:
        """False if simulation and spectrum contradict each other. None if they could not be compared."""
        return self._comparison.agrees

    def _exponent(self) -> Exponent | None:
        """Measured on an irregular run. An equilibrium and a cycle have theirs from their spectra."""
        attractor, found = self._attractor, self._comparison.spectrum
        if (orbit := attractor.orbit) is not None:
            if orbit.trivial is not None:
                return Exponent(0.0, abs(math.log(orbit.trivial)) / orbit.period)
            size = abs(orbit.multipliers[0]) + 1e-300
            return Exponent(math.log(size) / orbit.period, orbit.floquet.errors[0] / size / orbit.period)
        if attractor.point is not None and found is not None and found.stable and len(found.eigenvalues):
            return Exponent(float(found.eigenvalues[0].real), float(found.errors[0]))
        return attractor.lyapunov

    def _summary(self) -> dict[str, Any]:
        keys = (
            "attractor",
            "reason",
            "extinct",
            "equilibrium",
            "cycle",
            "lyapunov",
            "lyapunov_error",
            "agrees",
        )
        attractor, check = self._attractor, self.cross_check
        return {key: getattr(self, key) for key in keys} | {
            "cross_check": check and check._asdict(),
            "range": {"min": attractor.min, "max": attractor.max, "mean": attractor.mean},
            "notes": [
                note for note in (*self._absences(), *self._comparison.notes, self._resolution) if note
            ],
            "t": attractor.state.t,
            "method": attractor.method,
        }

    def _contents(self) -> "xr.Dataset":
        from ..attractor.dataset import history_variables, rhythm_variables, value_variables
        from ..equilibrium.dataset import spectrum_variables

        attractor, (point, found, check, agrees, _) = self._attractor, self._comparison
        dataset = self._detail() if self._cycle is None else self._cycle._periods(3)
        dataset.update(history_variables(self._definition, attractor.series))
        if attractor.returns is not None and attractor.kind in ("chaos", "quasiperiodic", "undecided"):
            dataset.update(rhythm_variables(Problem(self.model), attractor.tail, attractor.returns))
        if point is not None and found is not None:
            dataset.update(value_variables(self._definition, point.named(), "equilibrium", "equilibrium of"))
            dataset.update(spectrum_variables(self._definition, found))
        attrs: dict[str, Any] = {
            "attractor": self.attractor,
            "verdict": self._heading(),
            "comment": self.reason,
        }
        attrs["tail_begins"] = attractor.tail.t[0]
        attrs["agrees"] = {True: "yes", False: "no", None: "unknown"}[agrees]
        if (exponent := self._exponent()) is not None:
            attrs |= {"lyapunov": exponent.value, "lyapunov_error": exponent.error}
        if check is not None and check.measured is not None:
            attrs |= {"measured_growth_rate": check.measured.real, "measured_frequency": check.measured.imag}
        return stamp(dataset.assign_attrs(attrs), "analysis", self.model)

    def _detail(self) -> "xr.Dataset":
        """The stretch shown with its densities: more of an oscillation, or else how the run began."""
        from ..attractor.dataset import detailed_run, range_variables

        attractor = self._attractor
        if attractor.returns is not None and attractor.kind in ("chaos", "quasiperiodic"):
            simulation, span = (
                attractor.simulation(self.model, attractor.state),
                16 * attractor.returns.duration,
            )
        else:
            simulation = attractor.simulation(self.model, self._start)
            span = min(attractor.state.t - simulation.t, 16 * scales(self.model).lifetime)
        dataset = detailed_run(simulation, span, attractor.state)
        return dataset.assign(range_variables(self._definition, attractor))

    def _heading(self) -> str:
        return _HEADINGS[self.attractor] if self._cycle is None else self._cycle._heading()

    def _report(self) -> Sequence[str | Table]:
        manner = METHODS[self._attractor.method].manner.format(**self._attractor.settings._asdict())
        sections: list[str | Table] = [
            " ".join([self.reason if self._cycle is None else "", *self._character(), *self._absences()]),
            self._values(),
            self._about_equilibrium(),
            *self._about_agreement(),
            f"Simulated to t = {self._attractor.state.t:.6g} {manner}. {self._resolution}",
        ]
        texts = (textwrap.fill(part.strip(), _WIDTH) if isinstance(part, str) else part for part in sections)
        return [f"{self.model.title}: {self._heading()}", *filter(None, texts)]

    def _character(self) -> list[str]:
        if self._cycle is not None:
            return [self._cycle._stability()]
        if (exponent := self._attractor.lyapunov) is None:
            return []
        digits = max(0, 1 - math.floor(math.log10(exponent.error)))
        unit = self._definition.time_unit or "time unit"
        words = f"The largest Lyapunov exponent is {exponent.value:.{digits}f} ± {exponent.error:.{digits}f} per {unit}"
        if self.attractor == "chaos":
            words += f": a small difference doubles every {duration(self._definition, math.log(2) / exponent.value, 2)}"
        return [f"{words}."]

    def _absences(self) -> list[str]:
        seen = [name for name in self.extinct if self._attractor.series.values[name].any()]
        idle = tallies(Problem(self.model))
        notes = [f"On the way, {listed(seen)} {'goes' if len(seen) == 1 else 'go'} to 0."] if seen else []
        notes = notes if self.attractor != "extinction" else []
        return notes + (
            [f"Nothing depends on {listed(idle)}, which the verdict therefore ignores."] if idle else []
        )

    def _values(self) -> Table:
        attractor, columns = self._attractor, {}
        if self.attractor in ("equilibrium", "extinction", "unbounded"):
            last = {name: float(series[-1]) for name, series in attractor.series.values.items()}
            columns["End of the run"] = last
        else:
            columns |= {"Lowest": attractor.min, "Mean": attractor.mean, "Highest": attractor.max}
        if self._equilibrium is not None:
            columns["Equilibrium"] = self._equilibrium.values
        rows = [
            [name, *(column[name] for column in columns.values()), label_of(self._definition, name).units]
            for name in value_names(self._definition)
        ]
        return Table(["Variable", *columns, "Units"], rows)

    def _about_equilibrium(self) -> str:
        if self._equilibrium is None:
            return ""
        attractor, values = self._attractor, self._equilibrium.values
        subject = "The equilibrium"
        if self._cycle is not None:
            slack = {name: 1e-6 * abs(values[name]) for name in parts(Problem(self.model))}
            inside = all(attractor.min[k] - x <= values[k] <= attractor.max[k] + x for k, x in slack.items())
            subject += " inside the cycle" if inside else " beside the cycle"
        findings = " ".join(self._equilibrium._findings())
        return findings.replace("It is", f"{subject} is", 1).replace(
            "Its stability", f"{subject}'s stability", 1
        )

    def _about_agreement(self) -> list[str | Table]:
        check, notes = self.cross_check, self._comparison.notes
        if check is None or self._comparison.spectrum is None:
            return list(notes)
        verdict = {
            True: "Simulation and spectrum agree.",
            False: "Simulation and spectrum DISAGREE: trust neither until a finer simulation tells why.",
            None: "Simulation and spectrum could not be compared.",
        }[self.agrees]
        words = " ".join([verdict, check.note, *notes]).replace("  ", " ")
        if check.measured is None or check.tolerance is None:
            return [words]
        expected = (
            ["from the spectrum: below", self._comparison.spectrum.line, ""]
            if check.predicted is None
            else ["from the spectrum", check.predicted.real, check.predicted.imag]
        )
        rough = [float(number(part, 2)) for part in (check.tolerance.real, check.tolerance.imag)]
        rows = [
            expected,
            ["from a perturbed simulation", check.measured.real, check.measured.imag],
            ["tolerance", *rough],
        ]
        columns = 3 if check.measured.imag or (check.predicted or 0j).imag else 2
        headers = ["Leading eigenvalue", "Growth rate", "Angular frequency"]
        return [Table(headers[:columns], [row[:columns] for row in rows]), words]
