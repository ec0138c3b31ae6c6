"""What every layer shares: arrays, errors, options, the call's context, and the result's types."""
