"""What every layer shares: settings, limits, keys, logs and errors."""
