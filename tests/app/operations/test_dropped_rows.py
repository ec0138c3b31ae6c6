"""With missing=drop, an error names a row as the input counts it."""

import numpy as np
import pandas as pd

from tests.app.support import refused


def test_the_solver_names_rows_as_they_were_sent(serve, tmp_path):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.random((60, 3)), columns=["area", "w", "b"]).assign(town=["Bath", "York"] * 30)
    frame.loc[[2, 33, 41], "b"] = np.nan
    post = serve(source_root=tmp_path).http.post
    options = {"categorical": "town", "weights": "w", "missing": "drop", "covariance": "hc3"}
    for column, value, code in [
        ("town", "Ely", "invalid_option"),
        ("w", -1, "invalid_weights"),
        ("area", np.inf, "not_finite"),
    ]:
        faulty = frame.copy()
        faulty.loc[50, column] = value
        faulty.to_parquet(tmp_path / f"{column}.parquet", row_group_size=30)
        assert "row 50" in refused(post("/v1/solve", params=options, content=faulty.to_csv(index=False)), 422, code)
        assert "row 50 of" in refused(post("/v1/solve", params=options | {"source": f"{column}.parquet"}), 422, code)
