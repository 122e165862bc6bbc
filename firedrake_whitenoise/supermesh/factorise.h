// A piece's factor A, with A A^T = G, from the joint Gram matrix G of the cells that meet in it.
#include <math.h>
#include <stdint.h>
#include <string.h>

typedef struct {
    int64_t sides, width;  // the number of cells, and of columns of A
    const int64_t *sizes;  // each cell's number of rows
    double *work;          // room for (width + 2) * (sum of sizes) numbers
} Layout;

// Cholesky with pivoting, as G is singular. It stops at rounding level, judged on each cell's own
// scale, since a piece can be all of one cell and a speck of another. Returns the rank.
static int pivoted_cholesky(const Layout *layout, int n, const double G[n][n], double A[][n]) {
    double *rest = A[layout->width], *weight = A[layout->width + 1];
    for (int side = 0, first = 0; side < layout->sides; first += layout->sizes[side++]) {
        double largest = 1e-290;
        for (int i = first; i < first + layout->sizes[side]; i++) largest = G[i][i] > largest ? G[i][i] : largest;
        for (int i = first; i < first + layout->sizes[side]; i++) rest[i] = G[i][i], weight[i] = 1 / largest;
    }
    int rank = 0;
    for (; rank < layout->width; rank++) {
        int pivot = 0;
        for (int i = 1; i < n; i++)
            if (rest[i] * weight[i] > rest[pivot] * weight[pivot]) pivot = i;
        if (rest[pivot] * weight[pivot] < 1e-14) break;
        double *restrict column = A[rank];
        const double scale = 1 / sqrt(rest[pivot]);
        for (int i = 0; i < n; i++) column[i] = G[pivot][i];
        for (int k = 0; k < rank; k++)
            for (int i = 0; i < n; i++) column[i] -= A[k][pivot] * A[k][i];
        for (int i = 0; i < n; i++) column[i] *= scale, rest[i] -= column[i] * column[i];
        rest[pivot] = 0;
    }
    memset(A[rank], 0, (layout->width - rank) * sizeof *A);
    return rank;
}

// Reflects the columns until A is lower triangular with a positive diagonal. That saves storage,
// and removes the trace of which pivot won a tie.
static void triangularise(int rank, int n, double A[][n], double *restrict dot) {
    for (int r = 0; r < rank; r++) {
        double norm = 0;
        for (int k = r; k < rank; k++) norm += A[k][r] * A[k][r];
        if (norm < 1e-290) continue;
        norm = copysign(sqrt(norm), A[r][r]);
        A[r][r] += norm;
        const double scale = 1 / (norm * A[r][r]), sign = copysign(1, -norm);
        for (int i = r + 1; i < n; i++) dot[i] = 0;
        for (int k = r; k < rank; k++)
            for (int i = r + 1; i < n; i++) dot[i] += A[k][r] * A[k][i];
        for (int k = r; k < rank; k++) {
            const double step = scale * A[k][r];
            for (int i = r + 1; i < n; i++) A[k][i] -= step * dot[i];
            A[k][r] = 0;
        }
        for (int i = r + 1; i < n; i++) A[r][i] *= sign;
        A[r][r] = fabs(norm);
    }
}

// Writes A cell by cell, each column by column, but of the first cell only the lower triangle.
// Returns the end of what it wrote.
static double *factorise(const Layout *layout, int n, const double G[n][n], double *out) {
    double(*A)[n] = (double(*)[n])layout->work;
    triangularise(pivoted_cholesky(layout, n, G, A), n, A, A[layout->width]);
    for (int side = 0, first = 0; side < layout->sides; first += layout->sizes[side++])
        for (int r = 0; r < layout->width; r++)
            for (int i = side ? first : r; i < first + layout->sizes[side]; i++) *out++ = A[r][i];
    return out;
}
