"""The rules that turn one subject's rows into samples with strictly increasing times."""
