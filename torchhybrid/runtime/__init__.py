"""What surrounds the numerics: checks of arguments, PyTorch's modes, the back end, and users' own code."""
