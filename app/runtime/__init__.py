"""What work runs on: memory, its turn at the processors, threads, metrics and the Dask connection."""
