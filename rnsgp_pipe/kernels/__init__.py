"""Numba loops over plain arrays, with one window or channel in each vector lane.

A recursion in time cannot use vector instructions, but independent series can. The formulas here are ordinary
Python over `Lane` values (lanes.py). Running one does not compute: it emits vector code into a Numba function
(compiler.py). So each formula is written once for every state size, and its small matrices end up in registers.
"""
