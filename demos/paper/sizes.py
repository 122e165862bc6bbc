"""The cases of each experiment, with their sizes. A list of samples has one count for each mesh or degree."""

import math

# The error of an order that is fitted to three corrections comes from the first and the last of them.
# These counts bring it to about 0.1.
FULL_P1 = [5000, 5000, 5000, 5000, 2000, 1000, 600, 200, 150]
FULL_P2 = [5000, 5000, 3000, 1500, 800, 500, 400, 100, 100]
FULL_P3 = [5000, 5000, 2000, 1000, 600, 300, 150]  # The paper neither shows this case nor gives its size.
PAPER_SAMPLES = {2: 5000, 3: 1000}


def cases(full, paper_samples=False, scale=1):
    """The arguments of each experiment's cases: on the paper's meshes if ``full``, or else on fewer.

    ``paper_samples`` takes the paper's count on every mesh, and ``scale`` multiplies all counts.
    """

    def pick(small, large):
        return large if full else small

    def sized(case, small, large):
        def count(number):
            return max(math.ceil(scale * (PAPER_SAMPLES[dimension(case)] if paper_samples else number)), 4)

        counts = pick(small, large)
        return case | {"samples": [*map(count, counts)] if isinstance(counts, list) else count(counts)}

    rough = {"dim": 2, "nu": 1, "degree": 1}
    smooth = {"dim": 2, "nu": 3, "degree": 2}
    solid = {"dim": 3, "nu": 0.5, "degree": 1}
    rates = {
        "2D, ν = 1, P1": sized(rough, [5000, 5000, 5000, 5000, 5000, 2000, 600], FULL_P1),
        "2D, ν = 3, P2": sized(smooth, [5000, 5000, 5000, 2000, 1000, 400, 150], FULL_P2),
        "3D, ν = ½, P1": sized(solid, [1000, 1000, 1000, 300, 80], [1000] * 5),
    }
    cubic = sized(smooth | {"degree": 3}, [5000, 5000, 2000, 1000, 400, 250], FULL_P3)
    # The paper's text does not give its tolerances. With independent samples, the last needs the finest mesh.
    tolerances = pick([1.6e-5 / 2**n for n in range(5)], [1.28e-5 / 2**n for n in range(7)])
    return {
        "meshes": {"2D": {"dim": 2, "count": pick(8, 9)}, "3D": {"dim": 3, "count": 5}},
        "cgal_meshes": {"2D": {"dim": 2, "count": pick(7, 9)}},
        "field": rates | {"2D, ν = 3, P3": cubic},
        "covariance": {
            "2D, ν = 1, P1": sized(rough | {"mesh": pick(7, 9)}, 600, 600),
            "2D, ν = 3, P2": sized(smooth | {"mesh": pick(6, 9)}, 600, 300),
            "3D, ν = ½, P1": sized(solid | {"mesh": pick(4, 5)}, 150, 1000),
        },
        "darcy": rates | {"3D, ν = ½, P1, uniform": rates["3D, ν = ½, P1"] | {"nested": True}},
        # Not in the paper: why β is below 6 for ν = 3.
        "beta": {
            "as in the paper": {"first": 3, "last": 8},
            "smooth load": {"first": 3, "last": 7, "smooth": True},
            "uniform meshes": {"first": 3, "last": 7, "nested": True},
            "λ = 0.4": {"first": 3, "last": 7, "length": 0.4},
            "sampled": {"first": 4, "last": 7, "samples": 40},
        },
        "mlmc": {
            sampling: {"tolerances": tolerances, "finest": pick(8, 9), "sampling": sampling}
            for sampling in ("random", "antithetic", "sobol")
        },
        # These spaces hardly resolve the paper's length of 0.2. The longer one shows what that hides.
        "p_refinement": {
            f"ν = {nu}, λ = {length}": sized({"nu": nu, "length": length}, [5000] * 8, [5000] * 8)
            for length in (0.2, 0.5)
            for nu in (1, 7, 31)
        },
    }


def dimension(arguments):
    return arguments.get("dim", 2)
