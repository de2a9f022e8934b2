"""From a config to a sweep, its stored results and its figures."""
