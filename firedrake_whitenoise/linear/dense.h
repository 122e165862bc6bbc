// Dense kernels for fronts, which are stored by columns. Small fronts are so many that calls of BLAS would cost more
// than their arithmetic. The kernels for those read and write whole vectors, past the entries that count.
#include <math.h>
#include <stdint.h>

#if defined(__AVX512F__)
enum { LANES = 8 };
#elif defined(__AVX__)
enum { LANES = 4 };
#else
enum { LANES = 2 };
#endif
typedef double Lanes __attribute__((vector_size(8 * LANES), aligned(8), may_alias));
#define AT(pointer) (*(Lanes *)(pointer))
#define INLINE static inline __attribute__((always_inline))

// Panels up to this width do without BLAS.
enum { NARROW = 32 };

// The width of the integers is that of SciPy's build: see blas.py.
typedef BLAS_INT Int;
typedef const char *flag;
typedef struct {
    void (*trtri)(flag, flag, Int *, double *, Int *, Int *);
    void (*lauum)(flag, Int *, double *, Int *, Int *);
    void (*trmm)(flag, flag, flag, flag, Int *, Int *, double *, double *, Int *, double *, Int *);
    void (*syrk)(flag, flag, Int *, Int *, double *, double *, Int *, double *, double *, Int *);
    void (*symm)(flag, flag, Int *, Int *, double *, double *, Int *, double *, Int *, double *, double *, Int *);
    void (*gemm)(flag, flag, Int *, Int *, Int *, double *, double *, Int *, double *, Int *, double *, double *,
                 Int *);
} Blas;

static double one = 1, minus_one = -1, zero = 0;

INLINE double sum_of(Lanes v) {
#pragma GCC unroll 3
    for (int half = LANES / 2; half; half /= 2)
#pragma GCC unroll 4
        for (int k = 0; k < half; k++) v[k] += v[k + half];
    return v[0];
}

// C = (C if `add`) - A B^T, for `vectors` vectors of rows and four columns. A and B have `depth` columns.
INLINE void tile(int vectors, int add, int64_t depth, const double *A, int64_t a_stride, const double *B,
                 int64_t b_stride, double *C, int64_t c_stride) {
    Lanes sums[4][3];
    for (int c = 0; c < 4; c++)
        for (int v = 0; v < vectors; v++) sums[c][v] = add ? AT(C + c * c_stride + v * LANES) : (Lanes){0};
    for (int64_t k = 0; k < depth; k++, A += a_stride, B += b_stride)
#pragma GCC unroll 4
        for (int c = 0; c < 4; c++)
#pragma GCC unroll 3
            for (int v = 0; v < vectors; v++) sums[c][v] -= AT(A + v * LANES) * B[c];
    for (int c = 0; c < 4; c++)
        for (int v = 0; v < vectors; v++) AT(C + c * c_stride + v * LANES) = sums[c][v];
}

// The same for columns j to j + 3 of A B^T, from the diagonal down to row n.
INLINE void four_columns(int add, int64_t j, int64_t n, int64_t depth, const double *A, const double *B, int64_t stride,
                         double *C, int64_t c_stride) {
    int64_t i = j & -LANES;
    C += j * c_stride;
    for (; i + 2 * LANES < n; i += 3 * LANES) tile(3, add, depth, A + i, stride, B + j, stride, C + i, c_stride);
    if (i + LANES < n) tile(2, add, depth, A + i, stride, B + j, stride, C + i, c_stride);
    else if (i < n) tile(1, add, depth, A + i, stride, B + j, stride, C + i, c_stride);
}

// Factorises a panel of n rows in place, and leaves reciprocals on the diagonal. Returns whether all pivots are
// positive. The columns up to the next multiple of four are overwritten.
static int factorise_narrow(int64_t n, int64_t width, double *P, int64_t stride) {
    for (int64_t j = 0; j < width; j += 4) {
        if (j) four_columns(1, j, n, j, P, P, stride, P, stride);
        double *columns = P + j * stride, L[4][4] = {{0}};
#pragma GCC unroll 4
        for (int c = 0; c < 4; c++) {
            if (j + c >= width) break;
            double pivot = columns[c * stride + j + c];
            for (int k = 0; k < c; k++) {
                double entry = columns[k * stride + j + c];
                for (int m = 0; m < k; m++) entry -= L[c][m] * L[k][m];
                L[c][k] = entry * L[k][k], pivot -= L[c][k] * L[c][k];
            }
            if (!(pivot > 0 && pivot < INFINITY)) return 0;
            L[c][c] = sqrt(pivot) * (1 / pivot);  // The root and the division overlap.
        }
        for (int64_t i = j & -LANES; i < n; i += LANES) {
            Lanes x[4];
#pragma GCC unroll 4
            for (int c = 0; c < 4; c++) {
                x[c] = AT(columns + c * stride + i);
                for (int k = 0; k < c; k++) x[c] -= x[k] * L[c][k];
                AT(columns + c * stride + i) = x[c] *= L[c][c];
            }
        }
        for (int c = 0; c < 4 && j + c < width; c++) columns[c * stride + j + c] = L[c][c];
    }
    return 1;
}

// The same for any width, by halves.
static inline int factorise_panel(const Blas *blas, Int n, Int width, double *P, Int stride) {
    if (width <= NARROW) return factorise_narrow(n, width, P, stride);
    Int half = (width / 2 + 7) & ~7, rest = width - half, below = n - width;
    if (!factorise_panel(blas, n, half, P, stride)) return 0;
    double *left = P + half, *right = left + (int64_t)half * stride;
    blas->syrk("L", "N", &rest, &half, &minus_one, left, &stride, &one, right, &stride);
    blas->gemm("N", "T", &below, &rest, &half, &minus_one, left + rest, &stride, left, &stride, &one, right + rest,
               &stride);
    return factorise_panel(blas, n - half, rest, right, stride);
}

// The lower triangle of U = -A A^T, for an A of n rows.
INLINE void negative_square(const Blas *blas, Int n, Int depth, double *A, Int stride, double *U, Int u_stride) {
    if (depth > NARROW && n) blas->syrk("L", "N", &n, &depth, &minus_one, A, &stride, &zero, U, &u_stride);
    else
        for (int j = 0; j < n; j += 4) four_columns(0, j, n, depth, A, A, stride, U, u_stride);
}
