"""From a finished attempt to the `Solution`."""
