"""A high-order integrator along characteristics. docs/characteristics.md describes the method."""

from ..stepper import Method

METHOD = Method(
    name="characteristics",
    stepper="Characteristics",
    steps_per_time_scale=1,
    lumps_births=False,
    noise_floor=1e-9,
    finest_rtol=1e-9,
    refinement=(0.1, 1),
    checked_by="ebt",
    manner="along characteristics, at rtol = {rtol:g}",
    resolution="rtol = {rtol:g}",
)
