"""The batch construction (sections 2.1 and 3.1 of the paper): dense covariances, any ν, cubic in time."""
