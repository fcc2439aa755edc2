"""Print figures in a form that can go into the docs as it is."""

import pandas as pd


def markdown(table: pd.DataFrame) -> str:
    """Numbers get three significant digits."""
    cells = table.map(lambda value: f"{value:#.3g}".rstrip(".") if isinstance(value, float) else str(value))
    lines = [list(table.columns), ["---"] * table.shape[1], *cells.to_numpy().tolist()]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)
