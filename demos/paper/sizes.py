"""The cases of each experiment, with their sizes. A list of samples has one count for each mesh or degree."""


def cases(full):
    """The arguments of each experiment's cases: the paper's sizes if ``full``, or else smaller ones."""

    def samples(dim, *counts):
        return {2: [5000] * 9, 3: [1000] * 5}[dim] if full else list(counts)

    def finest(dim, number):
        return {2: 9, 3: 5}[dim] if full else number

    rough = {"dim": 2, "nu": 1, "degree": 1}
    smooth = {"dim": 2, "nu": 3, "degree": 2}
    solid = {"dim": 3, "nu": 0.5, "degree": 1}
    rates = {
        "2D, ν = 1, P1": rough | {"samples": samples(2, 5000, 5000, 5000, 5000, 5000, 2000, 600)},
        "2D, ν = 3, P2": smooth | {"samples": samples(2, 5000, 5000, 5000, 2000, 1000, 400, 150)},
        "3D, ν = ½, P1": solid | {"samples": samples(3, 1000, 1000, 1000, 300, 80)},
    }
    cubic = smooth | {"degree": 3, "samples": samples(2, 5000, 5000, 2000, 1000, 400, 250)}
    nested = solid | {"nested": True, "samples": samples(3, 1000, 1000, 1000, 300, 80)}
    return {
        "meshes": {"2D": {"dim": 2, "count": finest(2, 8)}, "3D": {"dim": 3, "count": 5}},
        "cgal_meshes": {"2D": {"dim": 2, "count": finest(2, 7)}},
        "field": rates | {"2D, ν = 3, P3": cubic},
        "covariance": {
            "2D, ν = 1, P1": rough | {"mesh": finest(2, 7), "samples": 5000 if full else 600},
            "2D, ν = 3, P2": smooth | {"mesh": finest(2, 6), "samples": 5000 if full else 600},
            "3D, ν = ½, P1": solid | {"mesh": finest(3, 4), "samples": 1000 if full else 150},
        },
        "darcy": rates | {"3D, ν = ½, P1, uniform": nested},
        # The paper's text does not give its tolerances. The last of these needs the finest mesh.
        "mlmc": {
            "2D, ν = 1, P1": {
                "tolerances": [1.6e-5 / 2**n for n in range(7 if full else 5)],
                "finest": finest(2, 8),
            }
        },
        # These spaces hardly resolve the paper's length of 0.2. The longer one shows what that hides.
        "p_refinement": {
            f"ν = {nu}, λ = {length}": {"nu": nu, "length": length, "samples": [5000] * 8}
            for length in (0.2, 0.5)
            for nu in (1, 7, 31)
        },
    }
