"""Small models and checks that the tests of runs share."""

import json
import tempfile
from copy import copy
from functools import cache
from pathlib import Path

import pytest

import structpop

# Each method with settings at which it meets the tolerance beside them.
BOTH_METHODS = pytest.mark.parametrize(
    ("settings", "tolerance"),
    [
        ({"method": "characteristics", "rtol": 1e-9}, 1e-7),
        ({"method": "ebt", "rtol": 1e-9, "step": 0.01}, 1e-4),
    ],
    ids=["characteristics", "ebt"],
)
# The CF checker's functions that depend on the whole file, and on nothing else.
_SCANS = [
    "get_auxiliary_coordinate_variables",
    "get_axis_variables",
    "get_bounds_variables",
    "get_geophysical_variables",
    "get_time_variable",
    "get_time_variables",
]


def fish(top=None, **keys):
    """A model of one population, whose members by default grow at speed 1 and never die."""
    population = {"growth": {"x": 1}, "mortality": 0, **keys}
    return structpop.Model({**(top or {}), "populations": {"fish": population}})


def last(run, name):
    return float(run[name][-1])


def _remembering(function):
    known = cache(function)
    return lambda *arguments, **options: copy(known(*arguments, **options))


def cf_complaints(path):
    """What the CF checker has against a file, at its usual strictness."""
    from compliance_checker.cf import util
    from compliance_checker.runner import CheckSuite, ComplianceChecker

    CheckSuite.load_all_available_checkers()
    with tempfile.TemporaryDirectory() as folder, pytest.MonkeyPatch.context() as patch:
        # For each variable and in each check it reads all the others again, which takes ten seconds for a diagram.
        for name in _SCANS:
            if hasattr(util, name):
                patch.setattr(util, name, _remembering(getattr(util, name)))
        report = Path(folder) / "report.json"
        ComplianceChecker.run_checker(str(path), ["cf:1.11"], 0, "normal", None, None, str(report), "json")
        result = json.loads(report.read_text(encoding="utf-8"))["cf:1.11"]
    assert result["possible_points"] > 0
    return [
        text for check in result["high_priorities"] + result["medium_priorities"] for text in check["msgs"]
    ]
