// Replaces the coefficients of a noise along the Haar functions of a tree. See modes.py.
#include <stdint.h>

// z[c * stride] is the normal of cell c's first basis function, and its leaf's unit vector has weights[c] there.
void measure(int64_t cells, const int32_t *leaf, const double *weights, const double *z, int64_t stride,
             int64_t nodes, double *sums) {
    for (int64_t i = 0; i < nodes; i++) sums[i] = 0;
    for (int64_t c = 0; c < cells; c++) sums[leaf[c]] += weights[c] * z[c * stride];
}

// Split s turns its node's coefficient and y[order[s]] into those of the nodes 2s + 1 and 2s + 2, by a rotation.
void replace(int64_t cells, const int32_t *leaf, const double *weights, double *z, int64_t stride,
             int64_t nodes, const double *sums, const int64_t *parent, const int64_t *order,
             const double (*rotation)[2], const double *y) {
    double change[nodes];
    change[0] = y[0];
    for (int64_t s = 0; 2 * s + 2 < nodes; s++) {
        const double whole = change[parent[s]], detail = y[order[s]];
        change[2 * s + 1] = rotation[s][0] * whole + rotation[s][1] * detail;
        change[2 * s + 2] = rotation[s][1] * whole - rotation[s][0] * detail;
    }
    for (int64_t i = 0; i < nodes; i++) change[i] -= sums[i];
    for (int64_t c = 0; c < cells; c++) z[c * stride] += weights[c] * change[leaf[c]];
}
