"""Find where a sensor moves rhythmically. This is a detector, and adds nothing to the signal."""
