"""The stages that take a recording from its samples to its result."""
