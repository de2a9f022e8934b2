"""Any objective under any budget: a parametrisation of the designs, and an augmented Lagrangian over it."""
