"""What outlives the process: rows in SQLite, and files beside it."""
