"""Analog networks: a wiring, an element, and perhaps delayers."""
