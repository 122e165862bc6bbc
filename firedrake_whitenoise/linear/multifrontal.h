// What the Cholesky and the LU factor share: the assembly of fronts, and solves with a triangle of panels.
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
INLINE void place_entries(const Structure *s, const Block *b, const int32_t *sources, const double *values, double *F,
                          int64_t stride) {
    const int64_t last = s->blocks[s->count].entries - 1;
    for (int64_t e = b->entries; e < b[1].entries; e++) {
        __builtin_prefetch(values + sources[e + AHEAD < last ? e + AHEAD : last]);
        F[s->targets[e][1] * stride + s->targets[e][0]] = values[sources[e]];
    }
}

// Copies a front's eliminated columns to the factor, in the layout that blocks.h describes.
INLINE void store_panel(int64_t width, int64_t height, const double *P, int64_t stride, double *out) {
    for (int64_t i = 0; i < width; i++)
        for (int64_t j = 0; j <= i; j++) *out++ = P[j * stride + i];
    for (int64_t j = 0; j < width; j++, out += height)  // What spills over is overwritten next.
        for (int64_t i = 0; i < height; i += LANES) AT(out + i) = AT(P + j * stride + width + i);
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

// y = L^-1 y. t has room for two fronts' sides.
INLINE void solve_lower(const Structure *s, const double *panels, double *restrict y, double *restrict t) {
    double *own = y;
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
}

// y = L^-T y, in the first `pivots` rows. Those are the ones that are eliminated.
INLINE void solve_upper(const Structure *s, int64_t pivots, const double *panels, double *restrict y,
                        double *restrict t) {
    double *own = y + pivots;
    for (const Block *b = s->blocks + s->count; b-- > s->blocks;) {
        const int64_t width = b->width, height = b->height;
        const double *L21 = panels + b->panel + width * (width + 1) / 2;
        double *rest = t + padded(height);
        if (!width) continue;  // The last block does not list its rows.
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
}
