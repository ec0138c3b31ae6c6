import pytest

from solver.kernels import pool


@pytest.fixture(autouse=True)
def quiet_blas(request):
    """The oracles' BLAS threads would spin on the cores that the solver's threads need."""
    if "blas" in request.node.name:
        yield
    else:
        with pool.serial_blas():
            yield
