"""Laws, recurrences and rates: pure functions of (n, d, m) that never see the data."""
