"""Smooth the shipped, simulated cohort, and say where the result, a picture and the report are.

python -m pipelines.demo [FOLDER]
"""

import argparse
from pathlib import Path

import rnsgp_pipe as rp

CATALOG = Path(__file__).resolve().parents[1] / "data_catalog.yaml"


def main() -> None:
    parser = argparse.ArgumentParser(description="Smooth the shipped, simulated cohort.")
    parser.add_argument("folder", nargs="?", default="demo", type=Path, help="where to write (default: demo)")
    folder = parser.parse_args().folder
    store, picture, report = folder / "out.zarr", folder / "signal.png", folder / "report.html"

    print("Smoothing the simulated cohort. A first run also compiles the kernels.", flush=True)
    rp.run(CATALOG, store, overwrite=True)
    summary = rp.open_results(store, "summary").to_dataset().to_dataframe()
    print(summary[["group", "status", "duration", "noise_std", "converged"]].round(3).to_string())
    if (summary["status"] != "done").any():
        raise SystemExit(f"Some recordings failed; `rnsgp status {store}` says why.")

    rp.plot(rp.open_results(store, summary["path"].iloc[0]), channel="acc_z").savefig(picture, dpi=130)
    rp.write_report(store, report)
    print(f"\nresult   {store}\npicture  {picture}\nreport   {report}")


if __name__ == "__main__":
    main()
