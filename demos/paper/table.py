"""The paper's findings beside ours, as Markdown, from saved numbers. A ± is one standard error."""

import lattice
import numpy as np
import published
from darcy import REFERENCE
from fits import column, cost_order, deficit_order, factor_per_degree, order

from firedrake_whitenoise import matern_covariance


def markdown(saved):
    """The table, with rows for each experiment in ``saved``."""
    makers = {
        "meshes": lambda cases: supermeshes(cases, "Gmsh"),
        "cgal_meshes": lambda cases: supermeshes(cases, "CGAL"),
        "field": field,
        "covariance": covariance,
        "darcy": darcy,
        "mlmc": mlmc,
        "p_refinement": p_refinement,
    }
    rows = [row for name, make in makers.items() if name in saved for row in make(saved[name])]
    seconds = {name: sum(case["seconds"] for case in cases.values()) for name, cases in saved.items()}
    times = ", ".join(f"{name} {value:.0f}" for name, value in seconds.items())
    table = _table(("Quantity", "Paper", "Ours", "Finest cells × samples there"), rows)
    return f"{table}\nCPU seconds: {times}; in all {sum(seconds.values()):.0f}.\n"


def supermeshes(cases, mesher):
    for label, case in cases.items():
        last, dim = case["numbers"][-1], case["arguments"]["dim"]
        paper = published.SUPERMESH_RATIO[dim][len(case["numbers"]) - 2]
        ours = f"{last['supermesh_cells'] / last['cells']:.3g}"
        yield f"Supermesh cells per fine cell, {label}, {mesher}", paper, ours, f"{last['cells']:,}"


def field(cases):
    for label, case in cases.items():
        rows, dim, degree = case["numbers"], case["arguments"]["dim"], case["arguments"]["degree"]
        if degree == 1:
            exact = lattice.error_order(dim, rows[-1]["h"])
            ours = f"{_plus_minus(deficit_order(rows))} (uniform grid, exact: {exact:.2f})"
            yield f"Order of 1 − E‖u‖², {label}", 4 - dim, ours, _size(rows)
        else:
            yield (
                f"Order of the mean correction, {label}",
                "–",
                _plus_minus(order(rows, "mean", 2)),
                _size(rows),
            )
        paper = 2 * (4 - dim) if degree == 1 else 2 * degree + 2
        yield f"Order of its variance, {label}", paper, _plus_minus(order(rows, "variance", 2)), _size(rows)
    checks = np.concatenate([column(case["numbers"][1:], "telescoping") for case in cases.values()])
    yield "Largest telescoping check T", "0.4", f"{checks.max():.2f}", f"all {len(checks)} pairs above"


def covariance(cases):
    for label, case in cases.items():
        numbers = case["numbers"]
        exact = matern_covariance(np.array(numbers["distance"]), nu=case["arguments"]["nu"], length=0.2)
        worst = []
        for name in "fine", "coarse":
            gaps = np.abs(numbers[name]["covariance"] - exact)
            worst.append(_plus_minus((gaps.max(), numbers[name]["error"][gaps.argmax()]), 3))
        size = f"{numbers['fine']['cells']:,} × {case['arguments']['samples']:,}"
        yield f"Largest covariance error (fine; coarse), {label}", "close match", "; ".join(worst), size


def darcy(cases):
    for label, case in cases.items():
        rows, dim = case["numbers"], case["arguments"]["dim"]
        last = 3 if dim == 2 else 2  # The 3D hierarchies are too short for more.
        alpha, beta = (_plus_minus(order(rows, name, last)) for name in ("mean", "variance"))
        paper = "3; 6; 2" if case["arguments"]["nu"] == 3 else f"2; 4; {dim}"
        yield f"Darcy α; β; γ, {label}", paper, f"{alpha}; {beta}; {cost_order(rows, 3):.1f}", _size(rows)


def mlmc(cases):
    (case,) = cases.values()
    rows = case["numbers"]
    last, scaled = rows[-1], column(rows, "tolerance") ** 2 * column(rows, "cost")
    size = f"mesh {len(last['samples']) + 1} × {last['samples'][-1]:,}"
    at = f"ε = {last['tolerance']:.2g}"
    ours = f"{scaled.min():.1e} to {scaled.max():.1e}"
    yield (
        f"ε² × CPU seconds, ε = {rows[0]['tolerance']:.2g} to {last['tolerance']:.2g}",
        "nearly constant",
        ours,
        size,
    )
    saving = f"{last['plain_cost'] / last['cost']:.0f}"
    yield f"Saving over plain Monte Carlo (extrapolated), {at}", "up to 1,000", saving, size
    ours = (
        f"{_plus_minus((1e3 * last['mean'], 1e3 * last['std_error']), 4)} (reference: {1e3 * REFERENCE:.4f})"
    )
    yield f"1,000 E‖q‖², {at}", "–", ours, size


def p_refinement(cases):
    for length in sorted({case["arguments"]["length"] for case in cases.values()}):
        group = [case for case in cases.values() if case["arguments"]["length"] == length]
        which = f"λ = {length}, ν = {'; '.join(str(case['arguments']['nu']) for case in group)}"
        last = group[0]["numbers"][-1]
        for name, paper in (
            ("mean", "geometric, faster for larger ν"),
            ("variance", "geometric, alike for all ν"),
        ):
            ours = "; ".join(_plus_minus(factor_per_degree(case["numbers"][-4:], name)) for case in group)
            quantity = f"Fall of the {name} per degree, p = {last['degree'] - 3} to {last['degree']}, {which}"
            yield quantity, paper, ours, f"32 × {last['samples']:,}"


def mesh_tables(saved):
    """Our counterparts of the paper's mesh tables."""
    header = ("Mesh", "Longest edge", "Cells", "Radius ratio", "Angle", "Supermesh ratio", "Shared vertices")
    parts = []
    for name, mesher in ("meshes", "Gmsh"), ("cgal_meshes", "CGAL"):
        for label, case in saved.get(name, {}).items():
            rows = [
                (
                    number,
                    f"{row['longest_edge']:.3f}",
                    f"{row['cells']:,}",
                    *("{:.2f} to {:.2f}".format(*row[key]) for key in ("radius_ratio", "angle")),
                    f"{row['supermesh_cells'] / row['cells']:.2f}" if number > 1 else "–",
                    f"{row['shared_vertices']:.0%}" if number > 1 else "–",
                )
                for number, row in enumerate(case["numbers"], start=1)
            ]
            parts.append(f"## {label}, {mesher}\n\n{_table(header, rows)}")
    return "\n".join(parts)


def _plus_minus(estimate, digits=2):
    value, error = estimate
    if 0 < error < 0.5 * 10**-digits:
        digits += 1
    return f"{value:.{digits}f} ± {error:.{digits}f}".replace("-", "−")


def _size(rows):
    return f"{rows[-1]['cells']:,} × {rows[-1]['samples']:,}"


def _table(header, rows):
    return "".join(f"| {' | '.join(map(str, row))} |\n" for row in (header, ["---"] * len(header), *rows))
