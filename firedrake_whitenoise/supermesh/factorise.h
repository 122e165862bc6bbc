// A piece's factor A, with A A^T = G, from the joint Gram matrix G of the cells that meet in it.
#include <math.h>
#include <string.h>
#include "layout.h"

// Cholesky with pivoting, as G is singular. Returns the rank. A pivot is compared with the largest diagonal
// entry of its own cell's block, since a piece can be all of one cell and a tiny part of another.
static inline int pivoted_cholesky(const double G[ROWS][ROWS], double A[WIDTH][ROWS]) {
    double rest[ROWS], weight[ROWS];
    for (int side = 0, first = 0; side < SIDES; first += size[side++]) {
        double largest = 1e-290;
        for (int i = first; i < first + size[side]; i++) largest = G[i][i] > largest ? G[i][i] : largest;
        for (int i = first; i < first + size[side]; i++) rest[i] = G[i][i], weight[i] = 1 / largest;
    }
    for (int rank = 0; rank < WIDTH; rank++) {
        int pivot = 0;
        double best = 0, column[ROWS];
        for (int i = 0; i < ROWS; i++) {
            const double score = rest[i] * weight[i];
            pivot = score > best ? i : pivot, best = score > best ? score : best;
        }
        if (best < 1e-14) {
            memset(A[rank], 0, (WIDTH - rank) * sizeof *A);
            return rank;
        }
        const double scale = 1 / sqrt(rest[pivot]);
        for (int i = 0; i < ROWS; i++) column[i] = G[pivot][i];
        for (int k = 0; k < rank; k++)
            for (int i = 0; i < ROWS; i++) column[i] -= A[k][pivot] * A[k][i];
        for (int i = 0; i < ROWS; i++) A[rank][i] = column[i] *= scale, rest[i] -= column[i] * column[i];
        weight[pivot] = 0;
    }
    return WIDTH;
}

// Reflects the columns until A is lower triangular with a positive diagonal. That saves storage,
// and the leading cell's block no longer depends on the order in which the pivots were chosen.
static inline void triangularise(int rank, double A[WIDTH][ROWS]) {
#pragma GCC unroll 4
    for (int r = 0; r < WIDTH; r++) {
        double norm = 0, dot[ROWS] = {0};
        for (int k = r; k < WIDTH; k++) norm += A[k][r] * A[k][r];
        if (r >= rank || norm < 1e-290) continue;
        norm = copysign(sqrt(norm), A[r][r]);
        A[r][r] += norm;
        const double scale = 1 / (norm * A[r][r]), sign = copysign(1, -norm);
        for (int k = r; k < WIDTH; k++)
            for (int i = r + 1; i < ROWS; i++) dot[i] += A[k][r] * A[k][i];
        for (int k = r; k < WIDTH; k++) {
            const double step = scale * A[k][r];
            for (int i = r + 1; i < ROWS; i++) A[k][i] -= step * dot[i];
            A[k][r] = 0;
        }
        for (int i = r + 1; i < ROWS; i++) A[r][i] *= sign;
        A[r][r] = fabs(norm);
    }
}

static void factorise(const double G[ROWS][ROWS], double *restrict out) {
    static double A[WIDTH][ROWS];  // too large for the stack at high degrees
    triangularise(pivoted_cholesky(G, A), A);
    for (int side = 0, first = 0; side < SIDES; first += size[side++])
        for (int r = 0; r < WIDTH; r++)
            for (int i = side ? first : r; i < first + size[side]; i++) *out++ = A[r][i];
}
