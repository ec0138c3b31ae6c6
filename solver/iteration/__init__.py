"""What drives any method: runs of steps, when to stop, and the record."""
