// From the normals z of the leading mesh's cells to the other meshes' normals, piece by piece.
// A piece has WIDTH normals xi, and a factor with the blocks F for the leading cell and K_i for the others.
#include "../supermesh/layout.h"

// Adds K_i xi to the piece's cell on each of the other meshes.
static inline void scatter(const double *K, const double *restrict xi, const int32_t *cells, double *const *out) {
#pragma GCC unroll 4
    for (int side = 1; side < SIDES; side++) {
        double sum[ROWS - FIRST], *restrict z = out[side - 1] + (int64_t)cells[side] * size[side];
        for (int i = 0; i < size[side]; i++) sum[i] = 0;
#pragma GCC unroll 6
        for (int r = 0; r < WIDTH; r++, K += size[side])
            for (int i = 0; i < size[side]; i++) sum[i] += K[i] * xi[r];
        for (int i = 0; i < size[side]; i++) z[i] += sum[i];
    }
}

// Where a piece is a whole cell, F is the identity and its normals are the cell's.
void restrict_whole(int64_t n, const int32_t (*cells)[SIDES], const double (*factors)[STRIDE],
                    const double (*z)[FIRST], double *const *out) {
    for (int64_t p = 0; p < n; p++) scatter(factors[p] + TRIANGLE, z[cells[p][0]], cells[p], out);
}

// xi + F^T (z - sum F xi) is standard normal again, and adds up to the cell's own z.
void restrict_pieces(int64_t n, const int32_t (*cells)[SIDES], const double (*factors)[STRIDE], const double (*z)[FIRST],
               double *const *out, const double (*xi)[WIDTH]) {
    for (int64_t start = 0, end = 0; start < n; start = end) {
        double miss[FIRST], conditioned[WIDTH];
        for (int i = 0; i < FIRST; i++) miss[i] = z[cells[start][0]][i];
        for (; end < n && cells[end][0] == cells[start][0]; end++) {
            const double *F = factors[end];
            // The factors stream from main memory, faster than the hardware prefetches them.
            for (int i = 0; i < STRIDE && i < 64; i += 8) __builtin_prefetch(F + 512 + i);
#pragma GCC unroll 6
            for (int r = 0; r < FIRST; r++)
                for (int i = r; i < FIRST; i++) miss[i] -= *F++ * xi[end][r];
        }
        for (int64_t p = start; p < end; p++) {
            const double *F = factors[p];
#pragma GCC unroll 6
            for (int r = 0; r < WIDTH; r++) {
                conditioned[r] = xi[p][r];
                for (int i = r; i < FIRST; i++) conditioned[r] += *F++ * miss[i];
            }
            scatter(F, conditioned, cells[p], out);
        }
    }
}
