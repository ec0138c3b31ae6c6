"""Writes houses.csv beside this file: 2000 made-up sales whose price is linear in 12 features, plus noise."""

from pathlib import Path

import numpy as np

rng, n = np.random.default_rng(0), 2000
area = rng.gamma(9, 14, n).round()
features = {
    "area_m2": (area, 2.1),
    "lot_m2": ((area * rng.uniform(1.5, 6, n)).round(), 0.08),
    "bedrooms": ((area / 35 + rng.normal(0, 0.6, n)).round().clip(1), 4.0),
    "bathrooms": ((area / 80 + rng.normal(0, 0.4, n)).round().clip(1), 11.0),
    "floors": (rng.integers(1, 4, n), -3.0),
    "year_built": (rng.integers(1920, 2024, n), 0.45),
    "km_to_centre": (rng.gamma(3, 3, n).round(1), -3.2),
    "km_to_school": (rng.gamma(2, 0.7, n).round(1), -5.0),
    "noise_db": (rng.normal(52, 7, n).round(), -0.9),
    "garage": (rng.integers(0, 2, n), 14.0),
    "garden": (rng.integers(0, 2, n), 9.0),
    "renovated": (rng.random(n) < 0.3, 22.0),
}
price = (sum(values * effect for values, effect in features.values()) - 760 + rng.normal(0, 18, n)).round(1)
table = np.column_stack([*(values for values, _ in features.values()), price])
header = ",".join([*features, "price"])
np.savetxt(Path(__file__).with_suffix(".csv"), table, "%g", ",", header=header, comments="")
