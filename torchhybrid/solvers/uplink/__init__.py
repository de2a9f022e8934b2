"""The dual-uplink objective, its ascent and the best baseband, which all solvers share."""
