/* Multifrontal Cholesky, and Takahashi's recurrence for the inverse on the factor's pattern.
 *
 * A block of s columns with u rows below it has a dense front [[F11, .], [F21, F22]], of which the lower
 * triangle is kept by columns. Going up the tree, it hands its parent F22 - F21 F11^-1 F21^T, and keeps
 * P = F11^-1 and Y = F21 P. Going down, it gets the inverse Z22 on its rows, from which
 *
 *     Z21 = -Z22 Y,    Z11 = P - Y^T Z21.
 *
 * Both exchanges use the same place on a stack. The last block has no columns: its rows are the kept ones.
 */
#include <stdint.h>
#include <string.h>

typedef int64_t idx;
typedef const char *flag;

typedef struct {
    void (*potrf)(flag, int *, double *, int *, int *);
    void (*trtri)(flag, flag, int *, double *, int *, int *);
    void (*lauum)(flag, int *, double *, int *, int *);
    void (*trmm)(flag, flag, flag, flag, int *, int *, double *, double *, int *, double *, int *);
    void (*syrk)(flag, flag, int *, int *, double *, double *, int *, double *, double *, int *);
    void (*symm)(flag, flag, int *, int *, double *, double *, int *, double *, int *, double *, double *, int *);
    void (*gemm)(flag, flag, int *, int *, int *, double *, double *, int *, double *, int *, double *, double *,
                 int *);
} Blas;

/* Each of `rows`, `entries` and `children` is where the block's part of a list starts. */
typedef struct {
    idx width, height, rows, entries, children, panel, stack;
} Block;

#define ARGUMENTS \
    const Blas *blas, idx count, const Block *blocks, const idx *children, const idx *in_parent, \
        const idx *in_front, double *panels, double *stack, double *F, double *values

static double one = 1, minus_one = -1, zero = 0;

/* Copy the lower triangle of a square of side n. */
static void copy_lower(idx n, const double *from, idx from_stride, double *to, idx to_stride)
{
    for (idx j = 0; j < n; j++)
        memcpy(to + j * to_stride + j, from + j * from_stride + j, (n - j) * sizeof(double));
}

/* Returns whether the matrix is positive definite. */
int eliminate(ARGUMENTS)
{
    for (const Block *b = blocks; b < blocks + count; b++) {
        int s = b->width, u = b->height, n = s + u, info = 0;
        memset(F, 0, (size_t)n * n * sizeof(double));
        for (idx e = b->entries; e < b[1].entries; e++) F[in_front[e]] = values[e];
        for (idx c = b->children; c < b[1].children; c++) {
            const Block *child = blocks + children[c];
            const idx m = child->height, *place = in_parent + child->rows;
            const double *update = stack + child->stack;
            for (idx j = 0; j < m; j++)
                for (idx i = j; i < m; i++) F[place[j] * n + place[i]] += update[j * m + i];
        }
        double *F21 = F + s, *F22 = F21 + (idx)s * n;
        if (s) {
            blas->potrf("L", &s, F, &n, &info);
            if (info) return 0;
            blas->trtri("L", "N", &s, F, &n, &info);
            blas->trmm("R", "L", "T", "N", &u, &s, &one, F, &n, F21, &n);
            blas->syrk("L", "N", &u, &s, &minus_one, F21, &n, &one, F22, &n);
            blas->trmm("R", "L", "N", "N", &u, &s, &one, F, &n, F21, &n);
            blas->lauum("L", &s, F, &n, &info);
            memcpy(panels + b->panel, F, (size_t)s * n * sizeof(double));
        }
        copy_lower(u, F22, n, stack + b->stack, u);
    }
    return 1;
}

/* Overwrite `values` with the inverse's, given the inverse on the kept rows in the last block's place. */
void invert(ARGUMENTS)
{
    for (const Block *b = blocks + count; b-- > blocks;) {
        int s = b->width, u = b->height, n = s + u;
        double *Z21 = F + s, *Z22 = Z21 + (idx)s * n, *P = panels + b->panel, *Y = P + s;
        copy_lower(u, stack + b->stack, u, Z22, n);
        for (idx j = 0; j < s; j++) memcpy(F + j * n, P + j * n, s * sizeof(double));
        if (s && u) {
            blas->symm("L", "L", &u, &s, &minus_one, Z22, &n, Y, &n, &zero, Z21, &n);
            blas->gemm("T", "N", &s, &s, &u, &minus_one, Y, &n, Z21, &n, &one, F, &n);
        }
        for (idx e = b->entries; e < b[1].entries; e++) values[e] = F[in_front[e]];
        for (idx c = b->children; c < b[1].children; c++) {
            const Block *child = blocks + children[c];
            const idx m = child->height, *place = in_parent + child->rows;
            double *inverse = stack + child->stack;
            for (idx j = 0; j < m; j++)
                for (idx i = j; i < m; i++) inverse[j * m + i] = F[place[j] * n + place[i]];
        }
    }
}

/* Eight sums at once, since the compiler may not regroup one. */
static inline double dot(idx n, const double *a, const double *b)
{
    double sums[8] = {0}, rest = 0;
    idx i = 0;
    for (; i + 8 <= n; i += 8)
        for (int k = 0; k < 8; k++) sums[k] += a[i + k] * b[i + k];
    for (; i < n; i++) rest += a[i] * b[i];
    return rest + ((sums[0] + sums[4]) + (sums[2] + sums[6])) + ((sums[1] + sums[5]) + (sums[3] + sums[7]));
}

/* After `eliminate` with no kept rows: x = A^-1 rhs. Row i of the matrix is row place[i] of the factor. */
void solve(idx count, const Block *blocks, const int32_t *below, const double *panels, idx size,
           const idx *place, double *restrict y, double *restrict t, const double *rhs, double *x)
{
    double *own = y;
    for (idx i = 0; i < size; i++) y[place[i]] = rhs[i];
    for (const Block *b = blocks; b < blocks + count; own += b++->width) {
        const idx s = b->width, u = b->height, n = s + u;
        idx first = 0;
        while (first < s && own[first] == 0) first++;
        if (first == s) continue;
        memset(t, 0, n * sizeof *t);
        for (idx j = 0; j < s; j++) {
            const double *restrict column = panels + b->panel + j * n, value = own[j];
            const double across = dot(s - j - 1, column + j + 1, own + j + 1);
            for (idx i = j; i < n; i++) t[i] += column[i] * value;
            t[j] += across;
        }
        memcpy(own, t, s * sizeof *t);
        for (idx i = 0; i < u; i++) y[below[b->rows + i]] -= t[s + i];
    }
    for (const Block *b = blocks + count; b-- > blocks;) {
        const idx s = b->width, u = b->height;
        own -= s;
        for (idx i = 0; i < u; i++) t[i] = y[below[b->rows + i]];
        for (idx j = s; j-- > 0;) own[j] -= dot(u, panels + b->panel + j * (s + u) + s, t);
    }
    for (idx i = 0; i < size; i++) x[i] = y[place[i]];
}
