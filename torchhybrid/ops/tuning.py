"""The constants that the joint solver's loops share with their compiled twins."""

# The ascent
BLEND_EVERY = 4
PRECONDITION_EVERY = 20
FIRST_LENGTH, LONGER, SHORTER = 0.5, 4, 3  # the share of the L-BFGS step to try, and its factors after a trial
LEAST_UNIT = 1e-25  # the objective is divided by its level, in single precision
MERIT_SLACK = 0.999  # the merit is cautious, so a later point wins unless it is clearly worse
RECOVERED = 0.1  # of the square of an overdraft, what the last baseband does not win back
FAR_OVERDRAWN, OVERDRAWN = 1.2, 1.005  # the usage that wins a sample more iterations, and that keeps them
OVERTIME = 5  # times `patience`: how long an overdraft alone keeps a sample going
HORIZON = 60  # the fewest further iterations whose gain is forecast; also the span of the first pace
GAIN_LEFT = 2e-3  # a sample has converged when as many iterations again would add less than this share

FIRST_EXPONENT, EXPONENTS = 0.5, (0.02, 1)
STEADY, SWINGING = 1.3, 0.5  # factors on the exponent
IMBALANCES = -3, 10  # a slack budget loses weight slowly, an overdrawn one gains it at once
ROUNDED_IMBALANCE = 5  # for a power below 0, which is only rounding: K needs more of the power in it
SPARE_WEIGHT = 1e-4  # for a budget that was slack in a related problem
LEAST_WEIGHT = 1e-11  # a deep null needs little
LEAST_POWER_WEIGHT = 1e-3  # keeps K invertible where the power is slack; the last baseband makes up for it

# Its preconditioner
MAX_SPREAD = 1e6  # of curvatures; float32 cannot hold more
TX_SPREAD = 1e5  # a deeper null damps the soft directions, so that the steps across its valley stay right
KEPT = 1 - 1e-5  # of the stiff directions, what is taken out; with all of it, rounding could turn a step round
LEAST_LOAD = 0.01  # of the mean: a chain that carries nothing, or a slack power, still gets a finite step

# The search on a few-bit grid
STAY = 1e-12  # nats in favour of a shifter's present level, so that rounding moves none
COLUMN_LOADING, MARGIN = 1e-10, 1e-7  # keep the other columns' Gram matrix and p positive when a column repeats another
MAX_LEVELS = 8  # of a finer grid, only the nearest are tried
ANTENNAS_IN_TURN = 128  # on a larger array one shifter hardly affects another, so several move at once
