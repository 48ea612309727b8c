"""The two experiments of Chevalier, Schenato and Daniel, with all their figures.

    python examples/reproduce_paper.py 8500-Node/Master.dss

Without a path it uses the bundled feeder. The figures go to paper-figures/.
"""

import sys
import time
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from appf_uq.bench.paper import experiment
from appf_uq.report import feeder_map

path = sys.argv[1] if len(sys.argv) > 1 else None
setting = experiment(path, samples=1000 if path else 300)
TRACKED = 175 if path else 80
folder = Path("paper-figures")
folder.mkdir(exist_ok=True)


def panels(rows):
    figure = Figure(figsize=(7, 1 + 2.2 * rows), layout="constrained")
    return figure, np.atleast_1d(figure.subplots(rows))


def one_by_one(flow, factors):
    """Solve as the paper does, so that the basis grows by one solution at a time."""
    solutions, seconds = [], []
    for sample in factors:
        began = time.perf_counter()
        solutions.append(flow.solve(sample))
        seconds.append(time.perf_counter() - began)
    return solutions, np.array(seconds)


def column(solutions, name):
    return np.concatenate([getattr(solution, name) for solution in solutions])


def run(name, factors):
    setting.flow("appf", full_solver="npfs").solve(factors[:8])  # loads the compiled kernels
    newton, newton_s = one_by_one(setting.flow("newton"), factors[:TRACKED])
    flow = setting.flow("appf", full_solver="npfs")
    appf, appf_s = one_by_one(flow, factors)
    gap = np.abs(column(newton, "voltage_pu") - column(appf[:TRACKED], "voltage_pu")).max()
    print(
        f"{name}: {flow.diagnostics.full_solves} full solves of {len(factors)}, a basis of "
        f"{flow.diagnostics.basis_size} with a Hessian for {flow.diagnostics.quadratic_size}; "
        f"within {gap:.1e} pu of Newton"
    )

    figure, (axes,) = panels(1)
    axes.semilogy(1e3 * newton_s, ".", label="Newton")
    axes.semilogy(1e3 * appf_s[:TRACKED], ".", label="APPF, one sample a call")
    axes.set(xlabel="Sample", ylabel="Time, ms")
    axes.legend()
    figure.savefig(folder / f"{name}-time.png")

    figure, (full, reduced) = panels(2)
    full.plot(column(newton, "iterations"), ".", label="Newton")
    full.plot(column(appf, "iterations"), "x", markersize=3, label="APPF (Neumann series)")
    full.set(ylabel="Newton steps")
    full.legend()
    reduced.plot(column(appf, "reduced_iterations"), ".")
    reduced.set(xlabel="Sample", ylabel="Reduced iterations")
    figure.savefig(folder / f"{name}-iterations.png")

    figure, (axes,) = panels(1)
    axes.semilogy(column(appf, "reduced_error_pu")[:TRACKED], ".-")
    axes.axhline(flow.tol_pu, color="black", linestyle="--", label="Tolerance")
    axes.set(xlabel="Sample", ylabel="Reduced residual,\nas a voltage bound in pu")
    axes.legend()
    figure.savefig(folder / f"{name}-residuals.png")
    return column(appf, "magnitude_pu")


feeder_map(setting.feeder).savefig(folder / "circuit.png")
magnitudes = run("independent", setting.independent)

tight = setting.flow("chord", tol_pu=1e-8, outputs=["voltage_pu", "loading_pu"])
solution = tight.solve(setting.independent)
line = tight.branches[
    np.argmax(solution.loading_pu.std(axis=0) * np.char.startswith(tight.branches, "line."))
]
current_a = np.abs(solution.current_a[:, tight.conductors.index(f"{line}:1.1")])
figure, (envelope, voltages, currents) = panels(3)
ranked = magnitudes[:, np.argsort(magnitudes.mean(axis=0))]
envelope.fill_between(range(ranked.shape[1]), ranked.min(axis=0), ranked.max(axis=0), alpha=0.5)
envelope.plot(ranked.mean(axis=0), color="black", linewidth=1)
envelope.set(xlabel="Node, by mean voltage", ylabel="Voltage, pu")
voltages.hist(magnitudes.ravel(), bins=150, density=True)
voltages.set(xlabel="Voltage at any node, pu", ylabel="Density")
currents.hist(current_a, bins=40, density=True)
currents.set(xlabel=f"Current in {line}, A", ylabel="Density")
figure.savefig(folder / "independent-distributions.png")

singular_values = np.linalg.svd(solution.voltage_pu.view(float), compute_uv=False)[:100]
cliff = 2 + np.argmax(singular_values[1:60] / singular_values[2:61])
print(f"The singular values of the solutions fall most steeply after number {cliff}.")
figure, (axes,) = panels(1)
axes.semilogy(np.arange(len(singular_values)) + 1, singular_values, ".")
axes.set(xlabel="Index", ylabel="Singular value")
figure.savefig(folder / "independent-singular-values.png")

figure, (axes,) = panels(1)
axes.plot(run("correlated", setting.correlated)[::5, -3531:].T, linewidth=0.3)
axes.set(xlabel="Node", ylabel="Voltage, pu", title="Every fifth sample")
figure.savefig(folder / "correlated-traces.png")
print(f"The figures are in {folder}/.")
