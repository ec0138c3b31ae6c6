"""Laws, recurrences, rates and costs: pure functions of (n, d, m) that never see the data."""
