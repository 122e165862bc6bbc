// Multifrontal LU with delayed pivots on the diagonal, for a matrix whose pattern is symmetric.
//
// A = X Y^T, where X and Y are lower triangles and X has a unit diagonal. A front is kept as two lower triangles, its
// own and its transpose's, each laid out as for Cholesky. If A is symmetric, then Y = X D, and one triangle serves.
//
// A pivot that would let the entries grow is left to the parent's front, where more has been eliminated. That is how
// the zeros on a saddle point's diagonal are passed. So the widths of the blocks are only known afterwards.
#include <float.h>
#include <string.h>
#include "multifrontal.h"

// A pivot is judged beside the expected `sizes` of the pivots, so that the scaling of rows and columns does not matter.
// It is taken if it is at least THRESHOLD of its size, or else if it adds at most size / THRESHOLD to any other.
// One below NOISE of its size may be nothing but rounding, and waits for the last front.
static const double THRESHOLD = 0.02, NOISE = 1e-14;

// A product with more than CACHED entries in a factor is taken in pieces. lu.py defines their size.
enum { CACHED = 3000 };

typedef struct {
    Structure found;          // the blocks, the order and the rows after the delays
    const int32_t *mirrored;  // like the planned structure's sources, for the transpose
    double *panels[2], *pivots, *stacks[2], *fronts[2], *packed, *sizes;
    int32_t *names, *places, *final_place;
    int64_t panel_room, row_room, stack_room, front_room;
    int64_t sides;    // 1 if the matrix is symmetric, and otherwise 2
    double smallest;  // the smallest ratio of a pivot to its size
} Factor;

// The first `width` columns of a front of n rows. `names` are their places in the planned order.
typedef struct {
    int64_t n, width, stride, sides;
    double *X, *Y, *packed;
    int32_t *names;
    const double *sizes;
} Front;

#define SWAP(a, b) do { const __auto_type kept = a; a = b, b = kept; } while (0)

// Exchanges the unknowns j < q, both as rows and as columns. The columns before j have been eliminated.
INLINE void exchange(const Front *f, int64_t j, int64_t q) {
    const int64_t stride = f->stride;
    double *X = f->X, *Y = f->Y, *other = f->sides == 2 ? Y : X;
    SWAP(f->names[j], f->names[q]);
    for (int64_t k = 0; k < j; k++) {
        SWAP(X[k * stride + j], X[k * stride + q]);
        SWAP(Y[k * stride + j], Y[k * stride + q]);
    }
    for (int side = 0; side < f->sides; side++) {
        double *P = side ? Y : X, *mirror = side ? X : other;
        SWAP(P[j * stride + j], P[q * stride + q]);
        for (int64_t i = j + 1; i < q; i++) SWAP(P[j * stride + i], mirror[i * stride + q]);
        for (int64_t i = q + 1; i < f->n; i++) SWAP(P[j * stride + i], P[q * stride + i]);
    }
    SWAP(X[j * stride + q], other[j * stride + q]);
}

// Whether column q is a safe pivot, when those before j have been eliminated.
INLINE int is_safe(const Front *f, int64_t j, int64_t q) {
    const double *X = f->X, *Y = f->sides == 2 ? f->Y : X;
    const double pivot = fabs(X[q * f->stride + q]), size = f->sizes[f->names[q]];
    if (pivot > THRESHOLD * size) return 1;
    if (!(pivot > NOISE * size)) return 0;
    for (int64_t i = j; i < f->n; i++) {
        const int64_t at = i < q ? i * f->stride + q : q * f->stride + i;
        if (THRESHOLD * fabs(X[at] / pivot * Y[at]) > f->sizes[f->names[i]]) return 0;
    }
    return 1;
}

// Eliminates column j, and updates the columns up to `stop`.
INLINE void eliminate_one(const Front *f, int64_t j, int64_t stop) {
    const int64_t n = f->n, stride = f->stride, first = j & -LANES;
    double *x = f->X + j * stride, *y = f->Y + j * stride;
    const double pivot = x[j], reciprocal = 1 / pivot;
    for (int64_t i = first; i < n; i += LANES) {
        if (f->sides == 1) AT(y + i) = AT(x + i);
        AT(x + i) *= reciprocal;
    }
    for (int64_t c = j + 1; c < stop; c++) {
        double *to_x = f->X + c * stride, *to_y = f->Y + c * stride;
        const double x_c = x[c], y_c = y[c];
        for (int64_t i = first; i < n; i += LANES) {
            AT(to_x + i) -= AT(x + i) * y_c;
            if (f->sides == 2) AT(to_y + i) -= AT(y + i) * x_c;
        }
    }
}

// C = (C if `add`) - A B^T on and below the diagonal, in the columns `start` to `stop` and those up to the next
// multiple of four. Pieces of A and B are copied side by side, so that they stay in the caches.
static void subtract_packed(double *packed, int add, int64_t n, int64_t start, int64_t stop, int64_t depth,
                            const double *A, const double *B, int64_t stride, double *C, int64_t c_stride) {
    double *strip = packed + PIECE_WIDTH * PIECE_DEPTH;
    for (int64_t k0 = 0; k0 < depth; k0 += PIECE_DEPTH, add = 1) {
        const int64_t deep = depth - k0 < PIECE_DEPTH ? depth - k0 : PIECE_DEPTH;
        for (int64_t j0 = start; j0 < stop; j0 += PIECE_WIDTH) {
            const int64_t end = stop < j0 + PIECE_WIDTH ? stop : j0 + PIECE_WIDTH;
            for (int64_t k = 0; k < deep; k++)
                for (int64_t j = j0; j < end; j += 4)
                    memcpy(packed + (j - j0) * deep + 4 * k, B + (k0 + k) * stride + j, 4 * sizeof *B);
            for (int64_t i = j0 & -LANES; i < n; i += 3 * LANES) {
                for (int64_t k = 0; k < deep; k++)
                    for (int v = 0; v < 3; v++)
                        AT(strip + (3 * k + v) * LANES) = AT(A + (k0 + k) * stride + i + v * LANES);
                for (int64_t j = j0; j < end && j < i + 3 * LANES; j += 4) {
                    const double *four = packed + (j - j0) * deep;
                    double *to = C + j * c_stride + i;
                    if (i + 2 * LANES < n) tile(3, add, deep, strip, 3 * LANES, four, 4, to, c_stride);
                    else if (i + LANES < n) tile(2, add, deep, strip, 3 * LANES, four, 4, to, c_stride);
                    else tile(1, add, deep, strip, 3 * LANES, four, 4, to, c_stride);
                }
            }
        }
    }
}

// The same for any size.
INLINE void subtract(double *packed, int add, int64_t n, int64_t start, int64_t stop, int64_t depth, const double *A,
                     const double *B, int64_t stride, double *C, int64_t c_stride) {
    if (depth * (n - start) > CACHED && stop - start > 16)
        subtract_packed(packed, add, n, start, stop, depth, A, B, stride, C, c_stride);
    else
        for (int64_t j = start; j < stop; j += 4) four_columns(add, j, n, depth, A, B, stride, C, c_stride);
}

// Eliminates all safe pivots among the columns `done` to `stop`, moves them to the front, and returns where they end.
// Those before `fresh`, which is a multiple of four, have been refused before.
static int64_t eliminate(const Front *f, int64_t done, int64_t fresh, int64_t stop) {
    if (stop - fresh <= 4) {
        for (int64_t q = done; q < stop; q++)
            if (is_safe(f, done, q)) {
                if (q > done) exchange(f, done, q);
                eliminate_one(f, done, stop);
                q = done++;
            }
        return done;
    }
    const int64_t middle = fresh + (((stop - fresh) / 2 + 3) & ~3), next = eliminate(f, done, fresh, middle);
    double *x = f->X + done * f->stride, *y = f->Y + done * f->stride;
    subtract(f->packed, 1, f->n, middle, stop, next - done, x, y, f->stride, f->X, f->stride);
    if (f->sides == 2) subtract(f->packed, 1, f->n, middle, stop, next - done, y, x, f->stride, f->Y, f->stride);
    return eliminate(f, next, middle, stop);
}

// In a front with nothing below it no pivot can wait. One that is lost in rounding is raised to that level.
static void eliminate_all(const Front *f, int64_t done) {
    while (done < f->width) {
        double *pivot = f->X + done * (f->stride + 1);
        const double least = DBL_EPSILON * f->sizes[f->names[done]];
        if (fabs(*pivot) < least) *pivot = copysign(least, *pivot);
        f->Y[done * (f->stride + 1)] = *pivot;
        eliminate_one(f, done, f->width);
        done = eliminate(f, done + 1, f->width, f->width);
    }
}

// The room for one triangle of an update, with what the kernels write past its end.
INLINE int64_t update_room(int64_t height) { return (height + 4) * padded(height) + 8; }

// Returns 0 if a pivot is zero or not finite, or if so many are delayed that the room runs out.
int factorise(const Structure *s, Factor *factor, const double *sizes, const double *values) {
    const int64_t sides = factor->sides;
    Block *found = factor->found.blocks;
    int32_t *names = factor->names, *rows = factor->found.rows;
    int64_t first = 0, eliminated = 0, tops[2] = {0};
    double smallest = 1;
    for (int64_t i = 0; i < s->size; i++) factor->sizes[i] = sizes[s->order[i]];
    // Generations alternate between two stacks. A found block notes its stack in `entries`.
    for (int64_t k = s->count; k-- > 0;)
        for (int c = 0; c < 2 && s->blocks[k].children[c] >= 0; c++)
            found[s->blocks[k].children[c]].entries = !found[k].entries;

    for (int64_t k = 0; k < s->count; first += s->blocks[k++].width) {
        const Block *b = s->blocks + k;
        Block *own = found + k;
        const int children = (b->children[0] >= 0) + (b->children[1] >= 0), stack = own->entries;

        // The front's rows are those that the children delayed, the block's own, and those below.
        int64_t delayed = 0, split[2] = {0};
        int32_t *places[2] = {factor->places, factor->places + s->size};
        for (int c = 0; c < children; c++) {
            const Block *child = found + b->children[c];
            const int64_t count = child->height - s->blocks[b->children[c]].height;
            for (; split[c] < count; split[c]++)
                places[c][split[c]] = delayed, names[delayed++] = rows[child->rows + split[c]];
        }
        const int64_t width = delayed + b->width, n = width + b->height, stride = padded(n);
        if ((width + 4) * stride > factor->front_room) return 0;
        for (int c = 0; c < children; c++) {
            const Block *child = s->blocks + b->children[c];
            int32_t *place = places[c] + split[c];
            for (int64_t i = 0; i < child->height; i++)
                place[i] = delayed + s->in_parent[child->rows + i], split[c] += place[i] < width;
        }
        for (int64_t i = 0; i < b->width; i++) names[delayed + i] = first + i;
        memcpy(names + width, s->rows + b->rows, b->height * sizeof *names);

        for (int side = 0; side < sides; side++) {
            double *P = factor->fronts[side];
            memset(P, 0, ((width + 3) & ~3) * stride * sizeof *P);
            place_entries(s, b, side ? factor->mirrored : s->sources, values, P + delayed * (stride + 1), stride);
            for (int c = 0; c < children; c++) {
                const Block *child = found + b->children[c];
                extend_add(factor->stacks[!stack] + child->update + side * update_room(child->height), child->height,
                           places[c], 0, split[c], P, stride);
            }
        }
        const Front f = {n, width, stride, sides, factor->fronts[0], factor->fronts[1], factor->packed, names,
                         factor->sizes};
        int64_t done = eliminate(&f, 0, 0, width);
        if (!b->height) eliminate_all(&f, done), done = width;

        const int64_t height = n - done, left = width - done, u_stride = padded(height);
        own->width = done, own->height = height, own->update = tops[stack];
        own[1].rows = own->rows + height, own[1].panel = own->panel + done * (done + 1) / 2 + done * height;
        tops[stack] += sides * update_room(height);
        if (children) tops[!stack] = found[b->children[0]].update;
        if (own[1].rows > factor->row_room || own[1].panel > factor->panel_room || tops[stack] > factor->stack_room)
            return 0;
        memcpy(rows + own->rows, names + done, height * sizeof *names);
        for (int64_t j = 0; j < done; j++, eliminated++) {
            const double pivot = f.Y[j * (stride + 1)], ratio = fabs(pivot) / f.sizes[names[j]];
            if (!(ratio > 0 && fabs(pivot) < INFINITY)) return 0;
            smallest = ratio < smallest ? ratio : smallest;
            f.X[j * (stride + 1)] = 1, f.Y[j * (stride + 1)] = factor->pivots[eliminated] = 1 / pivot;
            factor->final_place[names[j]] = eliminated, factor->found.order[eliminated] = s->order[names[j]];
        }

        for (int side = 0; side < sides; side++) {
            double *P = factor->fronts[side];
            double *U = factor->stacks[stack] + own->update + side * update_room(height);
            subtract(f.packed, 0, b->height, 0, b->height, done, P + width, factor->fronts[!side] + width, stride,
                     U + left * (u_stride + 1), u_stride);
            for (int64_t j = 0; j < left; j++)
                for (int64_t i = 0; i < height; i += LANES)
                    AT(U + j * u_stride + i) = AT(P + (done + j) * stride + done + i);
            for (int c = 0; c < children; c++) {
                const Block *child = found + b->children[c];
                extend_add(factor->stacks[!stack] + child->update + side * update_room(child->height), child->height,
                           places[c], split[c], child->height, U - done * (u_stride + 1), u_stride);
            }
            store_panel(done, height, P, stride, factor->panels[side] + own->panel);
        }
    }
    for (int64_t i = 0; i < found[s->count].rows; i++) rows[i] = factor->final_place[rows[i]];
    factor->smallest = smallest;
    return 1;
}

// x = A^-1 rhs. y has room for a vector, and t for two fronts' sides.
void solve(const Factor *factor, double *restrict y, double *restrict t, const double *rhs, double *x) {
    const Structure *s = &factor->found;
    for (int64_t i = 0; i < s->size; i++) y[i] = rhs[s->order[i]];
    solve_lower(s, factor->panels[0], y, t);
    if (factor->sides == 1)
        for (int64_t i = 0; i < s->size; i++) y[i] *= factor->pivots[i];
    solve_upper(s, s->size, factor->panels[factor->sides - 1], y, t);
    for (int64_t i = 0; i < s->size; i++) x[s->order[i]] = y[i];
}
