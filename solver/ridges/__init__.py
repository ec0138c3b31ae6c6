"""Every ridge from one factor, and the exact leave-one-out error of each."""
