"""The paper's findings beside ours, as Markdown, from saved numbers. A ± is one standard error."""

import lattice
import numpy as np
import published
from darcy_reference import REFERENCE
from fits import (
    column,
    cost_order,
    deficit_order,
    factor_per_degree,
    local_orders,
    order,
    resolved,
    slope,
    with_clear_mean,
)

from firedrake_whitenoise import matern_covariance

FITTED = {2: 3, 3: 2}  # Orders are fitted to so many of the last corrections. The 3D hierarchies are short.


def markdown(saved):
    """The table, with rows for each experiment in ``saved``."""
    makers = {
        "meshes": lambda cases: supermeshes(cases, "Gmsh"),
        "cgal_meshes": lambda cases: supermeshes(cases, "CGAL"),
        "field": field,
        "covariance": covariance,
        "darcy": darcy,
        "beta": beta,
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
        last = FITTED[dim]
        paper, mean = "–", _plus_minus(order(rows, "mean", last))
        if degree == 1:
            clear = resolved(rows)
            exact = lattice.error_order(dim, clear[-1]["h"])
            ours = f"{_plus_minus(deficit_order(clear))} (uniform grid, exact: {exact:.2f})"
            yield f"Order of 1 − E‖u‖², {label}", 4 - dim, ours, _size(clear)
            sides = np.round(1 / column(rows[-last - 1 :], "h"))
            corrections = np.diff([lattice.mean_square(dim, int(n)) for n in sides])
            exact = slope(-np.log(sides[:-1]), corrections, 0).value
            paper, mean = 4 - dim, f"{mean} (uniform grid, exact: {exact:.2f})"
        yield f"Order of the mean correction, {label}", paper, mean, _size(rows)
        paper = 2 * (4 - dim) if degree == 1 else 2 * degree + 2
        ours = _plus_minus(order(rows, "variance", last))
        yield f"Order of its variance, {label}", paper, ours, _size(rows)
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
        size = f"{numbers['fine']['cells']:,} × {numbers.get('samples', case['arguments']['samples']):,}"
        yield f"Largest covariance error (fine; coarse), {label}", "close match", "; ".join(worst), size


def darcy(cases):
    for label, case in cases.items():
        rows, dim = case["numbers"], case["arguments"]["dim"]
        clear = with_clear_mean(rows, FITTED[dim] + 1)
        alpha, beta = order(clear, "mean", FITTED[dim]), order(rows, "variance", FITTED[dim])
        where = "" if len(clear) == len(rows) else f" (to mesh {len(clear)})"
        orders = f"{_plus_minus(alpha)}{where}; {_plus_minus(beta)}"
        paper = "3; 6" if case["arguments"]["nu"] == 3 else "2; 4"
        yield f"Darcy α; β, {label}", paper, orders, _size(rows)
        gamma = cost_order(rows, 3)
        costs = ", ".join(f"{cost:.3g}" for cost in column(rows[-3:], "cost"))
        gap = f"d {'−' if gamma < dim else '+'} {abs(gamma - dim):.2f}"
        yield f"Darcy γ, {label}", dim, f"{gamma:.2f} ({gap}; a pair takes {costs} s)", _size(rows)


def beta(cases):
    for label, case in cases.items():
        rows = case["numbers"]
        meshes, cells = f"meshes {rows[0]['mesh']} to {rows[-1]['mesh']}", f"{rows[-1]['cells']:,}"
        if "samples" not in rows[0]:
            orders = ", ".join(f"{value:.2f}" for value in local_orders(rows))
            yield f"β of the linear part, ν = 3, P2, {label}, {meshes}", 6, orders, f"{cells}, exact"
            continue
        for name, text in ("nonlinear", "is not linear"), ("quadrature", "is from the quadrature"):
            shares = ", ".join(f"{row[name] / row['variance']:.2g}" for row in rows)
            quantity = f"Share of the variance that {text}, ν = 3, P2, {meshes}"
            yield quantity, "–", shares, f"{cells} × {rows[-1]['samples']:,}"


def mlmc(cases):
    runs = {case["arguments"].get("sampling", "random"): case["numbers"] for case in cases.values()}
    independent = {row["tolerance"]: row for row in runs.get("random", [])}
    for sampling, rows in runs.items():
        last, scaled = rows[-1], column(rows, "tolerance") ** 2 * column(rows, "cost")
        size = f"mesh {len(last['samples']) + 1} × {last['samples'][-1]:,}"
        at = f"{sampling}, ε = {last['tolerance']:.3g}{'' if last['converged'] else ' (not reached)'}"
        paper = ("nearly constant", "up to 1,000") if sampling == "random" else ("–", "–")
        span = f"ε = {rows[0]['tolerance']:.3g} to {last['tolerance']:.3g}"
        ours = f"{scaled.min():.1e} to {scaled.max():.1e}"
        yield f"ε² × CPU seconds, {sampling}, {span}", paper[0], ours, size
        if peer := independent.get(last["tolerance"]):
            ours = f"{peer['plain_cost'] / last['cost']:,.0f} (MLMC takes {last['cost']:.3g} s)"
            yield f"Saving over plain Monte Carlo (extrapolated), {at}", paper[1], ours, size
        estimate = _plus_minus((1e3 * last["mean"], 1e3 * last["std_error"]), 4)
        yield f"1,000 E‖q‖², {at}", "–", f"{estimate} (reference: {1e3 * REFERENCE:.4f})", size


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
