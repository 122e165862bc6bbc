// The part of a distributed Cholesky factor that one rank's own factor lacks: mergers, and halves of a solve.
#include <float.h>
#include <string.h>
#include "multifrontal.h"

// Adds those entries of an update to F that fall into the columns `start` to `stop` of the front.
static void add_update(const double *restrict update, int64_t height, const int32_t *restrict places, int64_t start,
                       int64_t stop, double *restrict F, int64_t stride) {
    for (int64_t j = 0; j < height && start < stop; j++, update += padded(height))
        for (int64_t i = j; i < height; i++) {
            const int64_t low = places[i] < places[j] ? places[i] : places[j], high = places[i] + places[j] - low;
            if (start <= low && low < stop) F[(low - start) * stride + high - start] += update[i];
        }
}

// Eliminates `width` rows from the sum of two updates, whose rows have these places in the front. It writes the
// panel, and the update U of the other rows. P has room for the panel, with four more columns.
int merge(const Blas *blas, int64_t width, int64_t height, int64_t own_height, const int32_t *own_places,
          const double *own, int64_t other_height, const int32_t *other_places, const double *other, double *P,
          double *U, double *panel) {
    const int64_t size = width + height, stride = padded(size);
    memset(P, 0, ((width + 3) & ~3) * stride * sizeof *P);
    add_update(own, own_height, own_places, 0, width, P, stride);
    add_update(other, other_height, other_places, 0, width, P, stride);
    if (!factorise_panel(blas, size, width, P, stride)) return 0;
    negative_square(blas, height, width, P + width, stride, U, padded(height));
    add_update(own, own_height, own_places, width, size, U, padded(height));
    add_update(other, other_height, other_places, width, size, U, padded(height));
    store_panel(width, height, P, stride, panel);
    return 1;
}

// The forward solve with a merger's panel, on the values y of its front.
void merger_forward(int64_t width, int64_t height, const double *panel, double *restrict y) {
    forward(width, panel, y);
    const double *column = panel + width * (width + 1) / 2;
    for (int64_t j = 0; j < width; j++, column += height)
        for (int64_t i = 0; i < height; i += LANES) AT(y + width + i) -= AT(column + i) * y[j];
}

// The backward solve. t has room for the front's side.
void merger_backward(int64_t width, int64_t height, const double *panel, double *restrict y, double *restrict t) {
    const double *L21 = panel + width * (width + 1) / 2;
    AT(y + width + height) = (Lanes){0};
    for (int64_t j = 0; j < width; j++) {
        Lanes sums = {0};
        for (int64_t i = 0; i < height; i += LANES) sums += AT(L21 + j * height + i) * AT(y + width + i);
        t[j] = y[j] - sum_of(sums);
    }
    backward(width, L21, t, y);
}

// The forward solve with this rank's own factor. `rows` has the owned row for each of the first `owned` of y.
void own_forward(const Structure *s, const double *panels, int64_t owned, const int32_t *rows, double *restrict y,
                 double *restrict t, const double *rhs) {
    for (int64_t i = 0; i < s->size; i++) y[i] = i < owned ? rhs[rows[i]] : 0;
    solve_lower(s, panels, y, t);
}

// The backward solve, once y has the solution on the border. It leaves this rank's parts of x b and of x D x.
void own_backward(const Structure *s, const double *panels, int64_t owned, const int32_t *rows, double *restrict y,
                  double *restrict t, int64_t pivots, const double *diagonal, double *sums, const double *rhs,
                  double *restrict x) {
    double energy = 0, size = 0;
    solve_upper(s, pivots, panels, y, t);
    for (int64_t i = 0; i < owned; i++)
        x[rows[i]] = y[i], energy += y[i] * rhs[rows[i]], size += y[i] * diagonal[i] * y[i];
    sums[0] = energy, sums[1] = size;
}
