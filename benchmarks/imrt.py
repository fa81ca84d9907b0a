"""The time to meet the goals of the cases in $TORCHLCG_DATA/imrt: python -m benchmarks.imrt

Plans keep the rules of `Machine()`, and stop once every goal is met.
Every verdict comes from a float64 dose, recomputed from the leaf positions and the raw matrix.
Each row runs in a process of its own, so that its memory can be measured (on Linux).
"""

import math
import multiprocessing
import os
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import scipy.sparse

from torchlcg import ConvergenceWarning, imrt
from torchlcg.imrt.goals import Goal

from .measure import arguments, header, peak_memory, row

SEEDS, TIME_LIMIT = 5, 30
PROSTATE = [
    "PTV_56: V56 >= 95%",
    "PTV_68: V68 >= 95%",
    "PTV_68: V74.8 <= 10%",
    "Rectum: V30 <= 80%",
    "Rectum: V50 <= 50%",
    "Rectum: V65 <= 25%",
    "Bladder: V40 <= 70%",
    "Bladder: V65 <= 30%",
    "Lt_femoral_head: V50 <= 1%",
    "Rt_femoral_head: V50 <= 1%",
]


def tg119(core: float) -> list[str]:
    target = ["OuterTarget: D95 >= 50", "OuterTarget: D10 <= 55"]
    return [*target, f"Core: D5 <= {core}", "BODY: Dmax <= 60"]


FRACTIONS = {"prostate": 34}
# The case, its goals and their name, the most angles, the most apertures, and the transmission.
ROWS = [
    ("prostate", PROSTATE, "the paper's ten", 5, 45, 0.0),
    *(("prostate", PROSTATE, "the paper's ten", 5, apertures, 0.015) for apertures in (25, 20, 15)),
    ("tg119", tg119(25), "Core D5 <= 25", 9, 70, 0.0),
    ("tg119", tg119(25), "Core D5 <= 25", 7, 25, 0.0),
    ("tg119_fine", tg119(10), "Core D5 <= 10", 9, 100, 0.0),
]


def data_folder() -> Path:
    return Path(os.environ.get("TORCHLCG_DATA", "data")) / "imrt"


def as_scipy(case: imrt.Case) -> scipy.sparse.csr_array:
    parts = case.matrix.values(), case.matrix.col_indices(), case.matrix.crow_indices()
    return scipy.sparse.csr_array(tuple(p.cpu().numpy() for p in parts), shape=case.matrix.shape)


def delivered_dose(case: imrt.Case, plan: imrt.Plan) -> np.ndarray:
    layout = case.beamlet_beam, case.beamlet_row, case.beamlet_col
    beam, row, col = (part.cpu().numpy() for part in layout)
    fluence, leaked = np.zeros(len(beam)), plan.machine.transmission if plan.machine else 0
    for aperture in plan.apertures:
        own = np.flatnonzero(beam == aperture.beam)
        left, right = np.array(aperture.left), np.array(aperture.right)
        opened = own[(left[row[own]] <= col[own]) & (col[own] < right[row[own]])]
        if len(opened) != (right - left).sum():
            raise ValueError("an aperture opens a cell that has no beamlet")
        fluence[own] += leaked * aperture.intensity
        fluence[opened] += (1 - leaked) * aperture.intensity
    return as_scipy(case) @ fluence


def holds(case: imrt.Case, goal: Goal, dose: np.ndarray) -> bool:
    """For voxels of equal volume."""
    own = np.sort(dose[case.structures[goal.structure].cpu().numpy()])[::-1]
    if goal.metric == "V":
        reached = 100 * np.count_nonzero(own >= goal.level) / len(own)
    elif goal.metric == "D":
        reached = own[max(0, math.ceil(round(goal.percent * len(own) / 100, 9)) - 1)]
    else:
        reached = {"Dmax": own[0], "Dmin": own[-1], "Dmean": own.mean()}[goal.metric]
    return bool(goal.sign * (reached - goal.wanted) <= 0)


def measure(run: tuple, device: str, seeds: int) -> list[object]:
    name, goals, label, angles, apertures, transmission = run
    warnings.simplefilter("ignore", ConvergenceWarning)
    case = imrt.load_case(data_folder() / f"{name}.npz").to(device)
    options = {"machine": imrt.Machine(transmission=transmission), "fractions": FRACTIONS.get(name)}
    options |= {"max_angles": angles, "max_apertures": apertures, "time_limit": TIME_LIMIT}
    peak_memory()
    before = peak_memory()
    plans = [
        imrt.optimize(case, goals, **options, seed=seed, callback=lambda own: not own.violation)
        for seed in range(seeds)
    ]
    added = (peak_memory() - before) / (8 * len(case.matrix.values()) + 4 * (case.num_voxels + 1))
    doses, seconds = (
        [delivered_dose(case, plan) for plan in plans],
        [plan.seconds for plan in plans],
    )
    met = sum(all(holds(case, result.goal, dose) for result in plans[0].goals) for dose in doses)
    limits = name, label, angles, apertures, f"{transmission:.1%}", f"{met} of {seeds}"
    figures = np.median(seconds), max(seconds), max(map(np.max, doses))
    return [*limits, *(f"{own:.1f}" for own in figures), f"{added:.2f}"]


def main() -> None:
    args = arguments(__doc__)
    if not data_folder().is_dir():
        return print("Skipped: TORCHLCG_DATA does not name the folder of real data.")
    limits = "Case", "Goals", "Angles", "Apertures", "Transmission", "Seeds that meet all"
    header(*limits, "Median (s)", "Slowest (s)", "Hottest voxel (Gy)", "Memory added / CSR size")
    context = multiprocessing.get_context("spawn")
    for run in ROWS[:1] if args.quick else ROWS:
        with ProcessPoolExecutor(1, context) as pool:
            row(*pool.submit(measure, run, args.device, 1 if args.quick else SEEDS).result())


if __name__ == "__main__":
    main()
