import os
import signal

import pytest

# The matrices are small, and each core already has a worker of its own.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.fixture(scope="session", autouse=True)
def compiled_steppers():
    """With an empty cache, neighbouring workers compile different parts and then load each other's."""
    import structpop

    model = structpop.load("daphnia-simple")
    if int(os.environ.get("PYTEST_XDIST_WORKER", "gw0")[2:]) % 2:
        structpop.run(model, until=1, method="ebt")
    else:
        structpop.equilibrium(model)


@pytest.fixture(scope="session", autouse=True)
def ctrl_c():
    """A shell starts a background job with Ctrl-C ignored, and some tests press it."""
    signal.signal(signal.SIGINT, signal.default_int_handler)
