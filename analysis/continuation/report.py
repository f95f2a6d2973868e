"""What a diagram, a chart or a validation says, as JSON and for people. All is read from the Dataset."""

import math
from collections.abc import Iterator, Sequence
from itertools import groupby

import numpy as np
import xarray as xr

from ...base.arrays import Array
from ..shared.records import Record, column, records
from ..shared.result import DatasetResult, Table, number

_WORDS = {1.0: "stable", 0.0: "unstable"}


def truth(flag: float) -> bool | None:
    return None if math.isnan(flag) else bool(flag)


def stretches(values: Sequence[float], stable: Sequence[float]) -> Iterator[tuple[float, float, bool]]:
    """The first and last value of each run of one stability, with the bifurcations at its ends."""
    decided = [i for i, flag in enumerate(stable) if not math.isnan(flag)]
    for flag, run in groupby(decided, key=lambda i: stable[i]):
        indices = list(run)
        first, last = indices[0], indices[-1]
        first -= first > 0 and math.isnan(stable[first - 1])
        last += last + 1 < len(stable) and math.isnan(stable[last + 1])
        yield values[first], values[last], bool(flag)


class Findings(DatasetResult):
    @property
    def _names(self) -> list[str]:
        return list(self._dataset["parameter"].values.tolist())

    def _summary(self) -> Record:
        summary = {"points": special_points(self._dataset), "branches": self._branches()}
        if "strobe_branch" in self._dataset:
            summary["attractors"] = _attractors(self._dataset)
        if "region" in self._dataset:
            summary["regions"] = records(self._dataset, "region")
        return summary | {
            "notes": self._dataset.attrs["notes"].splitlines(),
            "validation": self._validation(),
        }

    def _branches(self) -> list[Record]:
        dataset, branches = self._dataset, records(self._dataset, "branch")
        for own, branch in enumerate(branches, 1):
            flags: Array | None
            if branch["kind"] == "cycle":
                orbits = dataset.isel(orbit=dataset["orbit_branch"].values == own)
                branch["parameters"] = {self._names[0]: orbits["orbit_parameters"].values[:, 0]}
                branch["period"], flags = orbits["orbit_period"].values, orbits["orbit_stable"].values
                for key, kept in (("min", "min"), ("max", "max"), ("values", "mean")):
                    branch[key] = dict(
                        zip(dataset["variable"].values, orbits[f"orbit_{kept}"].values.T, strict=True)
                    )
                branch["multiplier"] = (
                    orbits["orbit_multiplier_real"].values + 1j * orbits["orbit_multiplier_imag"].values
                )
            else:
                steps = dataset.isel(step=dataset["step_branch"].values == own)
                for key, names in (("parameters", self._names), ("values", dataset["variable"].values)):
                    branch[key] = {name: steps[column(name)].values for name in names}
                flags = steps["stable"].values if "stable" in steps else None
            branch["number"], branch["stable"] = own, None if flags is None else list(map(truth, flags))
        return branches

    def _validation(self) -> Record | None:
        if "check_kind" not in self._dataset:
            return None
        keys = ("kind", "branch", "row", "parameters", "predicted", "observed")
        checks = [
            {key: check[key] for key in keys}
            | {"branch": check["branch"] or None, "row": check["row"] or None}
            | {"agrees": truth(check["agrees"])}
            for check in records(self._dataset, "check")
        ]
        return {
            "checked": sum(check["agrees"] is not None for check in checks),
            "disagreements": [check for check in checks if check["agrees"] is False],
            "undecided": sum(check["agrees"] is None for check in checks),
            "checks": checks,
        }

    def _report(self) -> list[str | Table]:
        dataset, branches = self._dataset, self._branches()
        ends = zip(
            self._names, dataset["parameter_low"].values, dataset["parameter_high"].values, strict=True
        )
        ranges = " and ".join(f"{name} from {low:g} to {high:g}" for name, low, high in ends)
        parts: list[str | Table] = [f"{dataset.attrs['title']}: {ranges}"]
        if branches:
            parts += [*self._point_table(), "\n".join(map(self._branch_lines, branches))]
        elif "row_number" not in dataset:
            parts.append("No bifurcation curve was found in these ranges.")
        if regions := records(dataset, "region"):
            rows = [[k, *own["parameters"].values(), own["verdict"]] for k, own in enumerate(regions, 1)]
            parts.append(
                Table(
                    [
                        "Region",
                        *self._names,
                        f"{'Cycles' if 'sample_period' in dataset else 'Equilibria'} there",
                    ],
                    rows,
                )
            )
        return [*parts, *dataset.attrs["notes"].splitlines(), *self._check_table()]

    def _point_table(self) -> list[str | Table]:
        if not (points := special_points(self._dataset)):
            if len(self._names) > 1:
                return [] if "sample_period" in self._dataset else ["No cusp or Hopf-Hopf point was found."]
            return ["No bifurcation point was found."]
        headers = ["Point", *self._names, "Error", "Converged", "Branch", "Direction", "Period", "Note"]
        return [Table(headers, [_point_row(point) for point in points])]

    def _present(self, species: str) -> str:
        """With a set's members named as those who are absent, where they are the fewer."""
        present, words = species.split(" + "), []
        for family in dict.fromkeys(name.partition(".")[0] for name in present):
            own = [name for name in present if name.partition(".")[0] == family]
            everyone = [str(x) for x in self._dataset["variable"].values if x.startswith(f"{family}.")]
            absent = [name.partition(".")[2] for name in everyone if name not in own]
            if len(own) > len(absent) + 1 and set(own) <= set(everyone):
                own = [f"all {family}{' but ' * bool(absent)}{', '.join(absent)}"]
            words += own
        return " + ".join(words)

    def _branch_lines(self, branch: Record) -> str:
        kind = {"equilibrium": "equilibria", "cycle": "cycles"}.get(
            branch["kind"], f"{branch['kind']} points"
        )
        invader = f", where {branch['invader']} invades" if branch.get("invader") else ""
        if branch["kind"] == "cycle" and np.ptp(branch["period"]) < 1e-9 * branch["period"][0]:
            kind += f" of period {number(branch['period'][0])}"
        lines = [f"Branch {branch['number']}: {kind} ({self._present(branch['species'])}){invader}"]
        if branch["stable"]:
            name, flags = self._names[0], np.array(branch["stable"], dtype=np.float64).tolist()
            for *ends, stable in stretches(branch["parameters"][name], flags):
                first, last = sorted(ends)
                span = (
                    f"at {name} = {first:.6g}"
                    if first == last
                    else f"from {name} = {first:.6g} to {last:.6g}"
                )
                lines.append(f"  {_WORDS[stable]} {span}")
        start, end = branch["start"], branch["end"]
        if start == end:
            lines.append(f"  It {start}{'' if start.startswith('closes') else ' at both ends'}.")
        else:
            lines.append(
                f"  It {start} and {end}."
                if start.startswith("starts")
                else f"  One end {start}.\n  The other {end}."
            )
        return "\n".join(lines)

    def _check_table(self) -> list[str | Table]:
        if (validation := self._validation()) is None:
            return []
        foreign, rows = "row_number" in self._dataset, []
        for _, same in groupby(
            validation["checks"], key=lambda c: (c["kind"], c["agrees"], c["predicted"], foreign or id(c))
        ):
            check, *more = same
            where = f"{check['row']}-{more[-1]['row']}" if more else check["row"] or check["branch"] or ""
            verdict = {True: "yes", False: "NO", None: "undecided"}[check["agrees"]]
            rows.append(
                [
                    check["kind"],
                    str(where),
                    *check["parameters"].values(),
                    check["predicted"],
                    check["observed"],
                    verdict,
                ]
            )
        place = "Rows" if foreign else "Branch" if len(self._names) == 1 else "Region"
        headers = [
            "Check",
            place,
            *self._names,
            "Claimed" if foreign else "Predicted",
            "Found" if foreign else "Simulated",
            "Agrees",
        ]
        failed, open_ = len(validation["disagreements"]), validation["undecided"]
        verdict = f"{validation['checked']} checks, of which {failed or 'none'} disagree{'s' * (failed < 2)}."
        return [Table(headers, rows), verdict + (f" {open_} more could not be decided." if open_ else "")]


def _attractors(dataset: xr.Dataset) -> list[Record]:
    """The simulated ones, each with its values once a period."""
    runs = dataset.isel(strobe=dataset["strobe_branch"].values == 0)
    starts, names = np.flatnonzero(runs["strobe_turn"].values == 0), dataset["variable"].values
    return [
        {
            "parameters": {dataset["parameter"].values[0]: place},
            "values": dict(zip(names, values.T, strict=True)),
        }
        for place, values in zip(
            runs["strobe_parameters"].values[starts, 0],
            np.split(runs["strobe_values"].values, starts)[1:],
            strict=True,
        )
    ]


def special_points(dataset: xr.Dataset) -> list[Record]:
    """As the JSON has them, with a Hopf point's small cycle under `cycle`."""
    points = records(dataset, "point")
    for point in points:
        has_cycle = not math.isnan(point.get("side", math.nan))
        # An older file has no `converged`, and the error of a parameter only for a point on a cycle.
        error, converged = point.pop("error", math.nan), point.get("converged")
        point["converged"] = None if converged is None else bool(converged)
        point["error"] = point.pop("parameter_error", math.nan if has_cycle else error)
        small = {key: point.pop(key, None) for key in ("side", "amplitude", "period_slope")}
        small |= {"period": 2 * math.pi / point["frequency"], "error": error}
        point["period"], point["stable"] = small["period"], truth(point.get("stable", math.nan))
        point["cycle"] = small if has_cycle else None
        point["changes_stability"] = bool(point["changes_stability"]) if point["kind"] == "hopf" else None
    return points


def _point_row(point: Record) -> list[object]:
    """A parameter is given to 8 digits, or to one more than its error warrants."""
    error, frequencies = point["error"], [point["frequency"], point.get("second_frequency", math.nan)]
    digits = int(np.clip(2 - math.log10(error), 3, 8)) if 0 < error < math.inf else 8
    return [
        point["kind"],
        *(number(value, digits) for value in point["parameters"].values()),
        "" if math.isnan(error) else f"{error:.0e}",
        {True: "yes", False: "NO", None: ""}[point["converged"]],
        point["branch"],
        point["direction"] or "",
        " and ".join(number(2 * math.pi / own, 5) for own in frequencies if own > 0),
        point["note"] or "",
    ]
