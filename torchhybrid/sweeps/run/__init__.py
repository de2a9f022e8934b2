"""Solving a sweep: its plan, its cache, its workers and its folder."""
