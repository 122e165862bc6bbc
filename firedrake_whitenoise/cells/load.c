// PyOP2 kernels: one cell's share b = H z of a vector. H has ROWS x COLUMNS entries, column by column.

// Left alone, compilers vectorise such short loops along the wrong index.
typedef double Four __attribute__((vector_size(32), aligned(8), may_alias));
typedef double Two __attribute__((vector_size(16), aligned(8), may_alias));

static inline void multiply(double *restrict b, double scale, const double *restrict H, const double *restrict z) {
    Four fours[ROWS / 4 + 1] = {{0}};
    Two two = {0};
    double one = 0;
#pragma GCC unroll 10
    for (int j = 0; j < COLUMNS; j++, H += ROWS) {
        for (int i = 0; i < ROWS / 4; i++) fours[i] += ((const Four *)H)[i] * z[j];
        if (ROWS & 2) two += *(const Two *)(H + (ROWS & ~3)) * z[j];
        if (ROWS & 1) one += H[ROWS - 1] * z[j];
    }
#pragma GCC unroll 20
    for (int i = 0; i < ROWS; i++)
        b[i] += scale * (i < (ROWS & ~3) ? fours[i / 4][i % 4] : i < (ROWS & ~1) ? two[i % 2] : one);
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
