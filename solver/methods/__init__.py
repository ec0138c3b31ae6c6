"""The iterations. Each is written once, against `Run`, for every kind of matrix and factor."""
