"""The ADMM kernel's assembly, and how near it runs to one core's arithmetic and memory limits.

python -m benchmarks.limits
"""

import re
from functools import partial
from statistics import median
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.speed import seconds
from benchmarks.tables import markdown
from rnsgp_pipe.kernels import admm
from rnsgp_pipe.kernels.compiler import LANES, Layout, Workspace, define
from rnsgp_pipe.kernels.frame import Frame
from rnsgp_pipe.kernels.lanes import array
from rnsgp_pipe.models import ADMM, L1, Process, StateSpaceNSGP, Windows
from rnsgp_pipe.solvers.statespace.vector import admm as vector_admm

# Arithmetic on doubles, in x86 and in ARM syntax.
VECTOR = re.compile(r"^\s+(v?(add|sub|mul|div|fn?m(add|sub)\d+)pd\b|f(add|sub|mul|div|mla|mls)\b.*\.2d)", re.M)
SCALAR = re.compile(r"^\s+(v?(add|sub|mul|div|fn?m(add|sub)\d+)sd\b|f(add|sub|mul|div|n?madd|n?msub)\s+d)", re.M)
CHAINS = 14


def instructions(spec: admm.AdmmSpec) -> tuple[int, int]:
    """The vector and the scalar arithmetic in the kernel, which is two loops with no branch inside them."""
    function = define(admm.iterate, spec, Workspace(spec.layout, 1))
    function.compile("(float64[::1], float64[::1], float64[:, ::1], float64[:, ::1], int64)")
    [assembly] = function.inspect_asm().values()
    return len(VECTOR.findall(assembly)), len(SCALAR.findall(assembly))


def multiply_and_add(frame: Frame, spec: tuple[int]) -> None:
    factor, [fused] = frame.lane.factor, spec
    scales = array([factor] * fused + [1.0] * (CHAINS - fused))
    frame.lane.sums = frame.sweep(lambda _, sums: sums * scales + factor, array(frame.lane.sums))


def peak_instructions() -> float:
    """Vector instructions a second in independent chains, at the best mix: adds may have units of their own."""
    space = Workspace(Layout({"factor": (), "sums": (CHAINS,)}, {}), 0)
    steps = 10**7
    rows = np.zeros((1, 1))
    space.lane["factor"][:] = 0.5
    space.lane["length"][:] = steps
    runs = [partial(space.run, multiply_and_add, (fused,), rows, rows) for fused in (CHAINS, CHAINS // 2)]
    return CHAINS * steps / min(seconds(run) for run in runs * 6)


def peak_bytes(size: int) -> float:
    """Bytes read and written a second, when an array of `size` bytes is updated in place."""
    values = np.ones(size // 8)
    return 2 * size / min(seconds(lambda: np.add(values, 1.0, out=values)) for _ in range(9))


def row(nu: float, objective: str, arithmetic: float) -> dict[str, Any]:
    process = Process(0.0, 1.0, 1.0, L1(8.0))
    length = Windows().window + 2 * Windows().overlap
    rounds = 50
    model = StateSpaceNSGP(nu=nu, objective=objective, noise_variance=1.0, length_scale=process, magnitude=process)
    rows = np.array([np.full(length, 0.01), np.random.default_rng(0).normal(0, 4, length), np.ones(length)])
    jobs = [vector_admm.LaneJob(model, 0, length, (0, length), 1.0)] * LANES
    u = np.zeros((2, length + 1))

    def timed(iterations: int) -> float:
        return seconds(lambda: vector_admm.solve_jobs(jobs, rows, u, ADMM(tolerance=1e-300, max_iterations=iterations)))

    step = median(timed(rounds + 1) - timed(1) for _ in range(9)) / rounds / length
    spec = vector_admm._spec(model, history=False, screening=True)
    vector, scalar = instructions(spec)
    scratch = Workspace(spec.layout, length).cells.nbytes
    # Each of the two sweeps reads every step's record, and writes about half of it.
    moved = 3 * scratch / length / step
    return {
        "model": f"ν = {nu}, {objective}",
        "ns a sample and iteration": 1e9 * step / LANES,
        "vector / scalar instructions": f"{vector} / {scalar}",
        "of peak arithmetic": f"{vector / step / arithmetic:.0%}",
        "scratch MB": scratch / 1e6,
        "of memory bandwidth at that size": f"{moved / peak_bytes(scratch):.0%}",
    }


def main() -> None:
    arithmetic = peak_instructions()
    print(
        f"One core, {LANES} lanes: {arithmetic / 1e9:.1f} billion vector instructions a second at most, "
        f"{peak_bytes(1 << 30) / 1e9:.0f} GB/s to and from main memory\n"
    )
    models = [(0.5, "joint"), (0.5, "marginal"), (1.5, "marginal"), (2.5, "marginal")]
    print(markdown(pd.DataFrame([row(*model, arithmetic) for model in models])))


if __name__ == "__main__":
    main()
