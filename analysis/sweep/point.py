"""One point of a sweep, as any worker computes it."""

import math
from collections.abc import Mapping
from functools import lru_cache
from typing import NamedTuple, TypeAlias

from ...base.errors import InputError, NumericalError
from ...base.version import version
from ...model.model import parse_model

FAILED, PENDING = "failed", "pending"
POLL_SECONDS = 0.2  # the seconds for which a sweep waits for an outcome before it looks for Ctrl-C

_parsed = lru_cache(maxsize=4)(parse_model)


class Job(NamedTuple):
    """What all points share."""

    version: str
    model: str  # the text of its file
    name: str
    initial: Mapping[str, float]
    until: float | None


class Task(NamedTuple):
    place: int  # in the flattened grid
    values: dict[str, float]


class PointResult(NamedTuple):
    kind: str
    reason: str
    period: float
    mean: Mapping[str, float]
    lowest: Mapping[str, float]
    highest: Mapping[str, float]


Delivery: TypeAlias = tuple[int, PointResult] | None


def failure(reason: str) -> PointResult:
    return PointResult(FAILED, reason, math.nan, {}, {}, {})


def classify(job: Job, values: Mapping[str, float]) -> PointResult:
    """Whatever goes wrong becomes the outcome."""
    if job.version != version():
        return failure(f"the worker has structpop {version()}. Install {job.version} on it.")
    try:
        from ..attractor import settle

        found = settle(_parsed(job.model, job.name).start(job.initial).set(values), until=job.until)
    except (InputError, NumericalError) as error:
        return failure(str(error))
    except Exception as error:
        return failure(f"{type(error).__name__}: {error}")
    return PointResult(found.kind, found.reason, found.period or math.nan, found.mean, found.min, found.max)
