"""The stages that take a recording to its result, each written once for arrays and for stores. Start at sequence.py."""
