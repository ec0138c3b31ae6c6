"""The compiled loops, LAPACK without the GIL, and the threads that both run on."""
