import numpy as np
import pandas as pd
import pytest

import sketchls


@pytest.fixture(scope="session")
def client(server):
    with sketchls.Client(server.url) as shared:
        yield shared


@pytest.fixture(params=["process", "service"])
def door(request):
    """`sketchls` or a `Client`, which must not differ."""
    return sketchls if request.param == "process" else request.getfixturevalue("client")


@pytest.fixture
def problem():
    rng = np.random.default_rng(0)
    A = rng.standard_normal((300, 4))
    return A, A @ [1.0, -2, 3, 0] + rng.standard_normal(300)


@pytest.fixture
def sales():
    rng = np.random.default_rng(1)
    frame = pd.DataFrame({"area": rng.uniform(40, 200, 240), "age": rng.integers(0, 80, 240)})
    frame["town"] = rng.choice(["Ayr", "Bath", "Cork"], 240)
    frame["price"] = 2 * frame.area - frame.age + 30 * (frame.town == "Bath") + rng.standard_normal(240)
    return frame
