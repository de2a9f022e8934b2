"""The floors that keep a quotient or a logarithm finite. Problems are normalised, so they are absolute."""

# Below any quantity that matters, while its square and its reciprocal's square still fit in a double.
DOUBLE_FLOOR = 1e-100
# The floor of a squared quantity, such as a power, whose root meets DOUBLE_FLOOR.
POWER_FLOOR = DOUBLE_FLOOR**2
# For a gain whose reciprocal is summed over streams, and never squared.
GAIN_FLOOR = 1e-150
# For a quantity that, or whose reciprocal, goes into single precision.
SINGLE_FLOOR = 1e-30
# The same where it is squared there.
SINGLE_ROOT_FLOOR = 1e-18
# An eigenvalue below this share of the largest is only double precision's rounding.
EIGENVALUE_ROUNDING = 1e-14
# The share of its trace by which rounding can make a Gram matrix indefinite.
GRAM_ROUNDING = 1e-15
