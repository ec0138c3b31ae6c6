"""Writes rents.csv beside this file: 200 made-up flats whose rent depends on their district and area, plus noise."""

from pathlib import Path

import numpy as np

rng, n = np.random.default_rng(0), 200
premiums = {"Centre": 420, "Harbour": 260, "Hillside": 120, "Old Town": 340}
flats = zip(rng.choice(list(premiums), n), rng.gamma(9, 7, n).round(), rng.normal(0, 40, n), strict=True)
lines = [f"{district},{area:g},{premiums[district] + 11 * area + noise:.0f}\n" for district, area, noise in flats]
Path(__file__).with_suffix(".csv").write_text("".join(["district,area_m2,rent\n", *lines]))
