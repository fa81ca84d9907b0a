"""Plan quality against time and against apertures: python -m benchmarks.imrt_quality

The fluence optimum is the least objective of free beamlets on the plan's beams, with no goals or
rules, by scipy's L-BFGS-B. Objectives are recomputed from the leaves and the raw matrix.
"""

import warnings
from collections.abc import Callable

import numpy as np
import scipy.optimize

from torchlcg import ConvergenceWarning, imrt

from .imrt import PROSTATE, as_scipy, data_folder, delivered_dose, holds, tg119
from .measure import arguments, header, row

CASES = {"prostate": (PROSTATE, 34), "tg119_fine": (tg119(25), None)}  # goals and fractions
# The time limit and the most apertures, on nine angles.
RUNS = [(None, 60), (10, 60), (30, 60), (10, 20), (10, 40), (10, 100)]
Objective = Callable[[np.ndarray], tuple[float, np.ndarray]]


def objective_of(case: imrt.Case, targets: dict[str, float]) -> tuple[np.ndarray, Objective]:
    """The rows that count, and the objective of docs/imrt.md with its gradient in their doses."""
    lower, weight = np.zeros((2, case.num_voxels))
    for name in sorted(targets, key=targets.get):
        rows = case.structures[name].cpu().numpy()
        lower[rows], weight[rows] = targets[name], 1 / len(rows)
    healthy = (lower == 0) & (as_scipy(case).sum(1) > 0)
    weight[healthy] = 0.03 / healthy.sum()
    rows = np.flatnonzero(weight)
    lower, weight = lower[rows], weight[rows]

    def objective(dose: np.ndarray) -> tuple[float, np.ndarray]:
        distance = dose - dose.clip(lower, 1.06 * lower)
        return weight @ distance**2, 2 * weight * distance

    return rows, objective


def fluence_optimum(
    case: imrt.Case, plan: imrt.Plan, rows: np.ndarray, objective: Objective
) -> float:
    columns = np.flatnonzero(np.isin(case.beamlet_beam.cpu(), plan.beams))
    matrix = as_scipy(case)[rows][:, columns].astype(np.float64)

    def function(fluence: np.ndarray) -> tuple[float, np.ndarray]:
        value, slopes = objective(matrix @ fluence)
        return value, slopes @ matrix

    start, bounds = plan.fluence.cpu().numpy()[columns], scipy.optimize.Bounds(0, np.inf)
    options = {"maxiter": 300, "ftol": 1e-6}
    return scipy.optimize.minimize(function, start, jac=True, bounds=bounds, options=options).fun


def main() -> None:
    args = arguments(__doc__)
    if not data_folder().is_dir():
        return print("Skipped: TORCHLCG_DATA does not name the folder of real data.")
    warnings.simplefilter("ignore", ConvergenceWarning)
    titles = "Time limit (s)", "Seconds", "Apertures", "Goals met", "Objective"
    header("Case", *titles, "Fluence optimum", "Proven bound")
    for name, (goals, fractions) in list(CASES.items())[args.quick :]:
        case, optima = imrt.load_case(data_folder() / f"{name}.npz").to(args.device), {}
        for seconds, apertures in RUNS[:1] if args.quick else RUNS:
            limits = {"max_angles": 9, "max_apertures": apertures, "time_limit": seconds}
            plan = imrt.optimize(case, goals, machine=imrt.Machine(), fractions=fractions, **limits)
            dose, (rows, objective) = (
                delivered_dose(case, plan),
                objective_of(case, plan.prescriptions),
            )
            if (beams := tuple(plan.beams)) not in optima:
                optima[beams] = fluence_optimum(case, plan, rows, objective)
            met = sum(holds(case, result.goal, dose) for result in plan.goals)
            figures = objective(dose[rows])[0], optima[beams], plan.lower_bound
            counts = len(plan.apertures), f"{met} of {len(goals)}"
            row(
                name,
                seconds or "none",
                f"{plan.seconds:.1f}",
                *counts,
                *(f"{own:.2f}" for own in figures),
            )


if __name__ == "__main__":
    main()
