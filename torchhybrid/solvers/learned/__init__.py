"""The learned solver for single-antenna users, and its shipped weights."""
