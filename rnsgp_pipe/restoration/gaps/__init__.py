"""The methods that bridge lost samples. Each learns from the recording around the gap, and from nothing else."""
