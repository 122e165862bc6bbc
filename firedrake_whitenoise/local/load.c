// PyOP2 kernels: one cell's share b = H z of a vector. H has ROWS x COLUMNS entries, column by column.

#if SHARED
// The reference factor, turned to the cell's orientation and scaled.
static inline void load(double *restrict b, const double *restrict z, const double *restrict scale,
                        const int32_t *restrict orientation, const double *restrict factors) {
    const double *H = factors + (int64_t)*orientation * ROWS * COLUMNS;
#pragma GCC unroll 10
    for (int j = 0; j < COLUMNS; j++)
        for (int i = 0; i < ROWS; i++) b[i] += H[j * ROWS + i] * (*scale * z[j]);
}
#else
// The cell's own factor.
static inline void load(double *restrict b, const double *restrict z, const double *restrict H) {
#pragma GCC unroll 10
    for (int j = 0; j < COLUMNS; j++)
        for (int i = 0; i < ROWS; i++) b[i] += H[j * ROWS + i] * z[j];
}
#endif
