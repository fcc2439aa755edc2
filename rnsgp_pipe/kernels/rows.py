"""The rows that kernels read. Y has the mean taken off and is zero where PRECISION, 1/R, is zero.

RATE and VARIANCE are √(2ν)/ℓ and σ² of the step to the next sample, or that step's own a and Q.
"""

STEP, Y, PRECISION, RATE, VARIANCE = range(5)
