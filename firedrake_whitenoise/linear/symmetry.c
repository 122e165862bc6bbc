// The comparison of A r with A^T r that follows every assembly. On a coarse mesh NumPy would take as long as the solve.
#include <float.h>
#include <math.h>
#include <stdint.h>

// Rounding alone makes the two differ by a few epsilons of the diagonal: 7 for Lagrange elements of degree 5.
static const double ROUNDING = 32 * DBL_EPSILON;

// Finds whether any row differs by more than its rounding, the largest difference, and minus the smallest diagonal
// entry. Rows where r is zero are constrained. NaN is ignored.
void compare(int64_t size, const double *r, const double *left, const double *right, const double *diagonal,
             double *found) {
    double beyond = 0, largest = 0, smallest = DBL_MAX;
    for (int64_t i = 0; i < size; i++) {
        const double gap = fabs(left[i] - right[i]), scale = fabs(diagonal[i]);
        if (gap > ROUNDING * scale) beyond = 1;
        if (gap > largest) largest = gap;
        if (scale < smallest && r[i] != 0) smallest = scale;
    }
    found[0] = beyond, found[1] = largest, found[2] = -smallest;
}

// Finds the largest difference and the largest entry in each of `count` slices of rows: a start, a stop and a step.
void compare_slices(int64_t count, const int64_t (*slices)[3], const double *left, const double *right,
                    double (*found)[2]) {
    for (int64_t k = 0; k < count; k++) {
        double gap = 0, size = 0;
        for (int64_t i = slices[k][0]; i < slices[k][1]; i += slices[k][2]) {
            if (fabs(left[i] - right[i]) > gap) gap = fabs(left[i] - right[i]);
            if (fabs(left[i]) > size) size = fabs(left[i]);
        }
        found[k][0] = gap, found[k][1] = size;
    }
}
