"""The search for a setting, around any solve. The solvers do not learn of it."""
