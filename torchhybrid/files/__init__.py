"""Containers, axes and atomic writes: arrays in, arrays out."""
