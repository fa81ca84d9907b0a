"""How far can an organ be spared, on a machine whose leaves leak, while a protocol is kept?

The plan goes to the folder imrt_protocol, as DICOM among others. For research only.
"""

from torchlcg import imrt

case, _ = imrt.phantom(size=24, beams=12)
goals = [
    "Target: D95%[%] >= 100",
    "Target: D2cc <= 115%",
    "BODY - (Target + 15 mm): Dmax <= 5000 cGy",
    "Core: minimize Dmean",
]
machine = imrt.Machine(min_mu=4, transmission=0.015)
plan = imrt.optimize(case, goals, prescription=50, fractions=25, machine=machine, max_apertures=30)
print(plan)
print(f"Hottest spot: {plan.hottest}")
for name, figures in plan.statistics.items():
    print(f"{name}: {figures.min:.1f} to {figures.max:.1f} Gy, mean {figures.mean:.1f}")

imrt.write_outputs(case, plan, "imrt_protocol")
