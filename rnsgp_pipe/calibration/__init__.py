"""The parts of `calibrate`: the noise, the candidate models, their trials, and the search among them."""
