"""Solve, calibrate and predict for series in memory."""
