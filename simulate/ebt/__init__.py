"""The Escalator Boxcar Train (de Roos 1988), with cohorts that know their own extent."""

from ..stepper import Method

METHOD = Method(
    name="ebt",
    stepper="Ebt",
    steps_per_time_scale=50,
    lumps_births=True,
    noise_floor=3e-4,
    finest_rtol=1e-6,
    refinement=(1, 0.7),  # which halves an error of second order
    checked_by="ebt",  # at a shorter step, since no other method serves all that it does
    manner="by the EBT, with a step of {step:.3g}",
    resolution="an EBT step of {step:.3g}",
)
