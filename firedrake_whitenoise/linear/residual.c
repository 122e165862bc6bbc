// A residual beside the terms that were summed for it, and the sizes of a matrix's pivots.
#include <float.h>
#include <math.h>
#include <stdint.h>

// A rank's rows. The columns of other ranks are numbered after its own.
typedef struct {
    int64_t size, is_whole;
    const int64_t *starts;
    const int32_t *columns;
    const int32_t *mirrors;  // the place in `values` of each entry of the transpose
    const double *values;
    const int8_t *turns;  // for each column: those of the largest space have 0, those of the next 1, and so on
    double *diagonal;     // for each column, without its sign
    double *sizes, *roots, *residual, *terms;
    double *bounds;  // for each row: its size plus what all neighbours add, or 0 until that is needed
} Rows;

// Rounding in assembly makes a_ij and a_ji differ by a few epsilons of the diagonal.
static const double ROUNDING = 16 * DBL_EPSILON;

// Terms below this may have underflowed.
static const double FLOOR = DBL_MIN / (DBL_EPSILON * DBL_EPSILON);

// |a_ij a_ji| / pivot, which is what eliminating j adds to the diagonal of i.
static inline double added(const Rows *A, int64_t e, double pivot) {
    return fabs(A->values[e] / pivot * A->values[A->mirrors[e]]);
}

// A pivot is expected to be as large as its diagonal entry. A multiplier has none or a small one, and is eliminated
// after its neighbours in the larger spaces, so their part is added. A size scales as its row times its column.
void find_sizes(const Rows *A) {
    for (int64_t i = 0; i < A->size; i++) {
        double size = A->diagonal[i];
        if (A->turns[i] || size == 0)
            for (int64_t e = A->starts[i]; e < A->starts[i + 1]; e++) {
                const int32_t j = A->columns[e];
                if (A->diagonal[j] > 0 && (A->turns[j] < A->turns[i] || A->diagonal[i] == 0))
                    size += added(A, e, A->diagonal[j]);
            }
        if (size == 0)
            for (int64_t e = A->starts[i]; e < A->starts[i + 1]; e++) size = fmax(size, fabs(A->values[e]));
        A->bounds[i] = 0, A->sizes[i] = size, A->roots[i] = sqrt(size > DBL_MIN ? size : DBL_MIN);
    }
}

// Whether the matrix is symmetric up to rounding. It must be whole.
int is_symmetric(const Rows *A) {
    for (int64_t i = 0; i < A->size; i++) {
        const double allowed = ROUNDING * A->roots[i];
        int differs = 0;
        for (int64_t e = A->starts[i]; e < A->starts[i + 1] && A->columns[e] < i; e++)
            differs |= fabs(A->values[e] - A->values[A->mirrors[e]]) > allowed * A->roots[A->columns[e]];
        if (differs) return 0;
    }
    return 1;
}

// What the terms of row i would sum to, if each unknown were as large as the terms of its own equation allow.
// In a row whose terms should all be zero, such as that of a cell in a corner, the residual is as large as they are.
// But one step of refinement leaves it at the square of the rounding, times this sum.
static double possible_terms(const Rows *A, int64_t i) {
    double sum = 0;
    for (int64_t e = A->starts[i]; e < A->starts[i + 1]; e++) {
        const int32_t j = A->columns[e];
        if (A->values[e] == 0 || j == i) continue;
        if (A->bounds[j] == 0) {
            double bound = A->sizes[j];
            for (int64_t f = A->starts[j]; f < A->starts[j + 1]; f++)
                bound += A->columns[f] != j ? added(A, f, A->sizes[A->columns[f]]) : 0;
            A->bounds[j] = bound;
        }
        sum += fabs(A->values[e]) * (A->terms[j] / A->bounds[j]);
    }
    return sum < INFINITY ? sum : 0;
}

// Writes the residual b - A x and the terms |b| + |A| |x|. Finds the largest ratio of the two, which is infinite if
// anything is not finite, and the largest entries of x and of b when the pivots are scaled to 1.
// If x has been refined, a row that misses the tolerance is also allowed that fraction of its possible terms.
void measure(const Rows *A, const double *tolerance, double *found, const double *b, const double *x, int is_refined) {
    const double *restrict values = A->values;
    double error = 0, solution = 0, load = 0;
    int is_finite = 1;
    for (int64_t i = 0; i < A->size; i++) {
        double sums[2] = {b[i], 0}, terms[2] = {fabs(b[i]), 0};
        int64_t e = A->starts[i];
        for (; e + 1 < A->starts[i + 1]; e += 2)
            for (int k = 0; k < 2; k++) {
                const double term = values[e + k] * x[A->columns[e + k]];
                sums[k] -= term, terms[k] += fabs(term);
            }
        if (e < A->starts[i + 1]) {
            const double term = values[e] * x[A->columns[e]];
            sums[0] -= term, terms[0] += fabs(term);
        }
        A->residual[i] = sums[0] + sums[1], A->terms[i] = terms[0] + terms[1];
        is_finite &= A->terms[i] < INFINITY;
        const double x_i = fabs(x[i]) * A->roots[i], b_i = fabs(b[i]) / A->roots[i];
        solution = x_i > solution ? x_i : solution, load = b_i > load ? b_i : load;
    }
    for (int64_t i = 0; i < A->size; i++) {
        const double gap = fabs(A->residual[i]);
        double terms = A->terms[i] + FLOOR * (1 + A->sizes[i]);
        if (!(gap > error * terms)) continue;
        if (is_refined && gap > *tolerance * terms && A->is_whole) terms += *tolerance * possible_terms(A, i);
        error = fmax(error, gap / terms);
    }
    found[0] = is_finite ? error : INFINITY, found[1] = solution, found[2] = load;
}
