"""The restorer that fits a bank of oscillators around the damage."""
