// Multifrontal Cholesky, and solves with the factor.
//
// Going up the tree, a block adds its entries of the matrix and its children's updates into its front
// [[F11, .], [F21, F22]]. It keeps L11 and L21, and hands its parent the update F22 - L21 L21^T.
#include <float.h>
#include <string.h>
#include "multifrontal.h"

// Returns whether the matrix is positive definite. P has room for any panel, with four more columns.
int factorise(const Structure *s, const Blas *blas, double *panels, double *diagonal, double *stack, double *P,
              const double *values) {
    for (const Block *b = s->blocks; b < s->blocks + s->count; b++) {
        const int64_t width = b->width, height = b->height, stride = padded(width + height), u_stride = padded(height);
        const int is_last = b + 1 == s->blocks + s->count;
        double *U = stack + b->update;
        int64_t split[2] = {0};
        memset(P, 0, ((width + 3) & ~3) * stride * sizeof *P);
        if (!is_last) place_entries(s, b, s->sources, values, P, stride);
        for (int64_t j = 0; j < width; j++) *diagonal++ = P[j * stride + j];
        for (int c = 0; c < 2 && b->children[c] >= 0; c++) {
            const Block *child = s->blocks + b->children[c];
            const int32_t *places = s->in_parent + child->rows;
            while (split[c] < child->height && places[split[c]] < width) split[c]++;
            extend_add(stack + child->update, child->height, places, 0, split[c], P, stride);
        }
        if (!factorise_panel(blas, width + height, width, P, stride)) return 0;
        negative_square(blas, height, width, P + width, stride, U, u_stride);
        if (is_last) place_entries(s, b, s->sources, values, U, u_stride);
        for (int c = 0; c < 2 && b->children[c] >= 0; c++) {
            const Block *child = s->blocks + b->children[c];
            extend_add(stack + child->update, child->height, s->in_parent + child->rows, split[c], child->height,
                       U - width * (u_stride + 1), u_stride);
        }
        store_panel(width, height, P, stride, panels + b->panel);
    }
    return 1;
}

// x = A^-1 rhs, if all rows are eliminated. y has room for a vector, and t for two fronts' sides.
// Returns 0 if x is not finite, or if its Rayleigh quotient shows that A is numerically singular.
int solve(const Structure *s, const double *panels, const double *diagonal, double *restrict y, double *restrict t,
          const double *rhs, double *restrict x) {
    double energy = 0, size = 0;
    for (int64_t i = 0; i < s->size; i++) y[i] = rhs[s->order[i]];
    solve_lower(s, panels, y, t);
    solve_upper(s, s->size, panels, y, t);
    for (int64_t i = 0; i < s->size; i++)
        x[s->order[i]] = y[i], energy += y[i] * rhs[s->order[i]], size += y[i] * diagonal[i] * y[i];
    if (!(size > 1e-200 && size < 1e200)) {  // In extreme units the products underflow or overflow.
        double largest = DBL_MIN;
        for (int64_t i = 0; i < s->size; i++) largest = fmax(largest, fabs(y[i]));
        energy = size = 0;
        for (int64_t i = 0; i < s->size; i++)
            energy += y[i] / largest * rhs[s->order[i]], size += y[i] / largest * diagonal[i] * y[i];
    }
    return energy >= 1e-14 * size && size < INFINITY;
}
