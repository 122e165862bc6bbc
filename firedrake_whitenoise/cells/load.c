// PyOP2 kernels: one cell's share b = H z of a vector. H has ROWS x COLUMNS entries, column by column.
#include "../_backend/width.h"

// PyOP2 asks gcc 15 for only -O2, which leaves its loop that adds b to the vector rolled up. Unrolling it can change
// the last bit of a sample, so this is kept to the narrow vectors, which need the time most.
#if WIDTH == 2 && __GNUC__ >= 15 && !defined(__clang__)
#pragma GCC optimize("peel-loops")
#endif

// Left alone, compilers vectorise such short loops along the wrong index. The rows are taken RUN at a time,
// then two, then one. A vector that is wider than a register would be kept in memory.
enum { RUN = WIDTH > 2 ? 4 : 2, IN_RUNS = ROWS / RUN * RUN };
typedef double Run __attribute__((vector_size(8 * RUN), aligned(8), may_alias));
typedef double Two __attribute__((vector_size(16), aligned(8), may_alias));

static inline void multiply(double *restrict b, double scale, const double *restrict H, const double *restrict z) {
    Run runs[ROWS / RUN + 1] = {{0}};
    Two two = {0};
    double one = 0;
#pragma GCC unroll 10
    for (int j = 0; j < COLUMNS; j++, H += ROWS) {
        for (int i = 0; i < ROWS / RUN; i++) runs[i] += ((const Run *)H)[i] * z[j];
        if (ROWS % RUN & 2) two += *(const Two *)(H + IN_RUNS) * z[j];
        if (ROWS & 1) one += H[ROWS - 1] * z[j];
    }
#pragma GCC unroll 20
    for (int i = 0; i < ROWS; i++)
        b[i] += scale * (i < IN_RUNS ? runs[i / RUN][i % RUN] : i < (ROWS & ~1) ? two[i % 2] : one);
}

#if SHARED
// The reference factor, turned to the cell's orientation and scaled.
static inline void load(double *b, const double *z, const double *scale, const int32_t *orientation, const double *H) {
    multiply(b, *scale, H + (int64_t)*orientation * ROWS * COLUMNS, z);
}
#else
// The cell's own factor.
static inline void load(double *b, const double *z, const double *H) {
    __builtin_prefetch(H + 256), __builtin_prefetch(H + 264);
    multiply(b, 1, H, z);
}
#endif
