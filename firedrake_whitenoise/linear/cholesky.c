// Multifrontal Cholesky, and solves with the factor.
//
// Going up the tree, a block adds its entries of the matrix and its children's updates into its front
// [[F11, .], [F21, F22]]. It keeps L11 and L21, and hands its parent the update F22 - L21 L21^T.
#include <float.h>
#include <string.h>
#include "blocks.h"
#include "dense.h"

// How many entries of the matrix are prefetched, and the height from which an update is added by runs.
enum { AHEAD = 96, TALL = 32 };

// `extend_add` by runs of rows that stay adjacent in the front. In a tall update they are few and long.
static void add_by_runs(const double *restrict update, int64_t height, const int32_t *restrict places, int64_t start,
                        int64_t stop, double *restrict F, int64_t stride) {
    for (int64_t first = start, end; first < height; first = end) {
        for (end = first + 1; end < height && places[end] == places[end - 1] + 1;) end++;
        for (int64_t j = start; j < stop && j < end; j++) {
            const double *from = update + j * padded(height);
            double *to = F + places[j] * stride + places[first] - first;
            int64_t i = j > first ? j : first;
            for (; i + LANES <= end; i += LANES) AT(to + i) += AT(from + i);
            for (; i < end; i++) to[i] += from[i];
        }
    }
}

// Adds columns `start` to `stop` of a child's update to the front, whose entry (i, j) is F[j stride + i].
INLINE void extend_add(const double *restrict update, int64_t height, const int32_t *restrict places, int64_t start,
                       int64_t stop, double *restrict F, int64_t stride) {
    if (height >= TALL) {
        add_by_runs(update, height, places, start, stop, F, stride);
        return;
    }
    const int64_t step = padded(height);
    int64_t j = start;
    for (; j + 1 < stop; j += 2) {  // Two columns share the reading of each place.
        const double *from = update + j * step, *next_from = from + step;
        double *to = F + places[j] * stride, *next_to = F + places[j + 1] * stride;
        to[places[j]] += from[j];
        for (int64_t i = j + 1; i < height; i++) to[places[i]] += from[i], next_to[places[i]] += next_from[i];
    }
    if (j < stop)
        for (int64_t i = j; i < height; i++) F[places[j] * stride + places[i]] += update[j * step + i];
}

// Puts a block's entries of the matrix into its front. They are scattered, so those of later blocks are prefetched.
INLINE void place_entries(const Structure *s, const Block *b, const double *values, double *F, int64_t stride) {
    const int64_t last = s->blocks[s->count].entries - 1;
    for (int64_t e = b->entries; e < b[1].entries; e++) {
        __builtin_prefetch(values + s->sources[e + AHEAD < last ? e + AHEAD : last]);
        F[s->targets[e][1] * stride + s->targets[e][0]] = values[s->sources[e]];
    }
}

// Returns whether the matrix is positive definite. P has room for any panel, with four more columns.
int factorise(const Structure *s, const Blas *blas, double *panels, double *diagonal, double *stack, double *P,
              const double *values) {
    for (const Block *b = s->blocks; b < s->blocks + s->count; b++) {
        const int64_t width = b->width, height = b->height, stride = padded(width + height), u_stride = padded(height);
        const int is_last = b + 1 == s->blocks + s->count;
        double *U = stack + b->update, *out = panels + b->panel;
        int64_t split[2] = {0};
        memset(P, 0, ((width + 3) & ~3) * stride * sizeof *P);
        if (!is_last) place_entries(s, b, values, P, stride);
        for (int64_t j = 0; j < width; j++) *diagonal++ = P[j * stride + j];
        for (int c = 0; c < 2 && b->children[c] >= 0; c++) {
            const Block *child = s->blocks + b->children[c];
            const int32_t *places = s->in_parent + child->rows;
            while (split[c] < child->height && places[split[c]] < width) split[c]++;
            extend_add(stack + child->update, child->height, places, 0, split[c], P, stride);
        }
        if (!factorise_panel(blas, width + height, width, P, stride)) return 0;
        negative_square(blas, height, width, P + width, stride, U, u_stride);
        if (is_last) place_entries(s, b, values, U, u_stride);
        for (int c = 0; c < 2 && b->children[c] >= 0; c++) {
            const Block *child = s->blocks + b->children[c];
            extend_add(stack + child->update, child->height, s->in_parent + child->rows, split[c], child->height,
                       U - width * (u_stride + 1), u_stride);
        }
        for (int64_t i = 0; i < width; i++)
            for (int64_t j = 0; j <= i; j++) *out++ = P[j * stride + i];
        for (int64_t j = 0; j < width; j++, out += height)  // What spills over is overwritten next.
            for (int64_t i = 0; i < height; i += LANES) AT(out + i) = AT(P + j * stride + width + i);
    }
    return 1;
}

// own = L11^-1 own.
INLINE void forward(int64_t width, const double *restrict row, double *restrict own) {
    for (int64_t i = 0; i < width; row += ++i) {
        int64_t j = 0;
        double rest = own[i];
        if (i >= 2 * LANES) {
            Lanes sums = {0};
            for (; j + LANES < i; j += LANES) sums += AT(row + j) * AT(own + j);
            rest -= sum_of(sums);
        }
        for (; j < i; j++) rest -= row[j] * own[j];
        own[i] = rest * row[i];
    }
}

// own = L11^-T t. `row` is the end of the triangle, and t is overwritten, by whole vectors.
INLINE void backward(int64_t width, const double *restrict row, double *restrict t, double *restrict own) {
    for (int64_t i = width; i-- > 0;) {
        row -= i + 1;
        const double x = own[i] = t[i] * row[i];
        for (int64_t j = 0; j < i; j += LANES) AT(t + j) -= AT(row + j) * x;
    }
}

// x = A^-1 rhs, if all rows are eliminated. y has room for a vector, and t for two fronts' sides.
// Returns 0 if x is not finite, or if its Rayleigh quotient shows that A is numerically singular.
int solve(const Structure *s, const double *panels, const double *diagonal, double *restrict y, double *restrict t,
          const double *rhs, double *restrict x) {
    double *own = y, energy = 0, size = 0;
    for (int64_t i = 0; i < s->size; i++) y[i] = rhs[s->order[i]];
    for (const Block *b = s->blocks; b < s->blocks + s->count; own += b++->width) {
        const int64_t width = b->width, height = b->height;
        const double *column = panels + b->panel + width * (width + 1) / 2;
        int64_t j = 0;
        while (j < width && own[j] == 0) j++;
        if (j == width) continue;  // A sparse right-hand side reaches few blocks.
        forward(width, panels + b->panel, own);
        for (int64_t i = 0; i < height; i += LANES) AT(t + i) = (Lanes){0};
        for (j = 0; j + 4 <= width; j += 4, column += 4 * height)
            for (int64_t i = 0; i < height; i += LANES) {
                const double *p = column + i;
                for (int k = 0; k < 4; k++) __builtin_prefetch(column + 4 * (height + i) + 256 + 8 * k);
                AT(t + i) += (AT(p) * own[j] + AT(p + height) * own[j + 1]) +
                             (AT(p + 2 * height) * own[j + 2] + AT(p + 3 * height) * own[j + 3]);
            }
        for (; j < width; j++, column += height)
            for (int64_t i = 0; i < height; i += LANES) AT(t + i) += AT(column + i) * own[j];
        for (int64_t i = 0; i < height; i++) y[s->rows[b->rows + i]] -= t[i];
    }
    for (const Block *b = s->blocks + s->count; b-- > s->blocks;) {
        const int64_t width = b->width, height = b->height;
        const double *L21 = panels + b->panel + width * (width + 1) / 2;
        double *rest = t + padded(height);
        own -= width;
        if (height) AT(t + ((height - 1) & -LANES)) = (Lanes){0};
        for (int64_t i = 0; i < height; i++) t[i] = y[s->rows[b->rows + i]];
        int64_t j = width;
        for (; j >= 4; j -= 4) {
            const double *column = L21 + (j - 4) * height;
            Lanes sums[4] = {{0}};
            for (int64_t i = 0; i < height; i += LANES)
                for (int k = 0; k < 4; k++) {
                    __builtin_prefetch(column - 4 * i - 256 - 8 * k);
                    sums[k] += AT(column + k * height + i) * AT(t + i);
                }
            for (int k = 0; k < 4; k++) rest[j - 4 + k] = own[j - 4 + k] - sum_of(sums[k]);
        }
        while (j-- > 0) {
            Lanes sums = {0};
            for (int64_t i = 0; i < height; i += LANES) sums += AT(L21 + j * height + i) * AT(t + i);
            rest[j] = own[j] - sum_of(sums);
        }
        backward(width, L21, rest, own);
    }
    for (int64_t i = 0; i < s->size; i++)
        x[s->order[i]] = y[i], energy += y[i] * rhs[s->order[i]], size += y[i] * diagonal[i] * y[i];
    if (!(size > 1e-200 && size < 1e200)) {  // In extreme units the products underflow or overflow.
        double largest = DBL_MIN;
        for (int64_t i = 0; i < s->size; i++) largest = fmax(largest, fabs(y[i]));
        energy = size = 0;
        for (int64_t i = 0; i < s->size; i++)
            energy += y[i] / largest * rhs[s->order[i]], size += y[i] / largest * diagonal[i] * y[i];
    }
    return energy >= 1e-15 * size && size < INFINITY;
}
