"""The Escalator Boxcar Train (de Roos 1988), with cohorts that know their own extent.

A cohort's mean state and numbers follow x' = g and F' = M F of docs/equations.md, and W is the sum of w F over
the cohorts. One step (`stepping`) is a Runge-Kutta step with every cohort kept on its side of each threshold
(`runge_kutta`, `sums`, `births`), the cut of those who have passed one (`cutting`), and a correction of everybody
else for that (`jumps`). The error is of second order in the interval between cohorts, so tolerances that do not
come from rtol are shares of that interval, small enough to stay below that error.
"""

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
