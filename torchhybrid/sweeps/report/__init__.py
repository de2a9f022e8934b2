"""A finished sweep: results, figures and tables."""
