// A straight-sided cell in D dimensions, and its orthonormal basis at physical points.
#include <math.h>
#include <stdint.h>
#include <string.h>

// Points are handled eight at a time. The compiler uses whatever vector units there are.
enum { LANES = 8, GROUPS = 8, TERMS = 1 << D };
typedef double Lanes __attribute__((vector_size(8 * LANES), aligned(8)));
typedef double Simplex[D + 1][D];

// One mesh and its basis: see _Side in clipping.py.
typedef struct {
    int64_t size, power, corners, parts;
    double volume;
    const int64_t (*simplices)[D + 1];
    const double *monomials;
    const int64_t (*steps)[3];
    const double (*coefficients)[3], (*collapse)[D];
    const double (*vertices)[D], *cholesky;
    const int64_t *starts;
    const int32_t *candidates;
} Side;

// One cell, near the origin and at a size near one. It is the image of x = sum_m terms[m] prod_{k in m} X_k.
typedef struct {
    double vertices[TERMS][D], terms[TERMS][D];
    const double *cholesky;
} Cell;

static inline double sum_of(Lanes v) { return ((v[0] + v[4]) + (v[2] + v[6])) + ((v[1] + v[5]) + (v[3] + v[7])); }

#if D == 1
#define DETERMINANT(a, b, c) (a[0])
#elif D == 2
#define DETERMINANT(a, b, c) (a[0] * b[1] - a[1] * b[0])
#else
#define DETERMINANT(a, b, c) \
    (a[0] * (b[1] * c[2] - b[2] * c[1]) + a[1] * (b[2] * c[0] - b[0] * c[2]) + a[2] * (b[0] * c[1] - b[1] * c[0]))
#endif

static inline double volume_of(Simplex s) {
    double e[3][D];
    for (int k = 0; k < D; k++)
        for (int a = 0; a < D; a++) e[k][a] = s[k + 1][a] - s[0][a];
    return fabs(DETERMINANT(e[0], e[1], e[2])) / (D == 3 ? 6 : D);
}

static void place(const Side *side, int64_t index, const double *origin, double zoom, Cell *cell) {
    for (int v = 0; v < side->corners; v++)
        for (int a = 0; a < D; a++) cell->vertices[v][a] = (side->vertices[index * side->corners + v][a] - origin[a]) * zoom;
    cell->cholesky = side->cholesky ? side->cholesky + index * side->size * side->size : NULL;
}

static void find_terms(const Side *side, Cell *cell) {
    memset(cell->terms, 0, sizeof cell->terms);
    for (int m = 0; m < TERMS; m++)
        for (int v = 1; v < side->corners; v++)
            for (int a = 0; a < D; a++)
                cell->terms[m][a] += side->monomials[m * side->corners + v] * (cell->vertices[v][a] - cell->vertices[0][a]);
}

// One step of Newton's method towards the reference coordinates X of x. Returns its squared length.
static inline double newton(const Cell *cell, const Lanes x[D], Lanes X[D], Lanes *determinant) {
    Lanes product[TERMS] = {(Lanes){0} + 1}, J[3][D] = {{{0}}}, miss[D], length = {0};
    for (int a = 0; a < D; a++) miss[a] = x[a] - cell->vertices[0][a];
#pragma GCC unroll 7
    for (int m = 1; m < TERMS; m++) {
        product[m] = product[m & (m - 1)] * X[__builtin_ctz(m)];
        for (int a = 0; a < D; a++) {
            miss[a] -= cell->terms[m][a] * product[m];
            for (int k = 0; k < D; k++)
                if (m >> k & 1) J[k][a] += cell->terms[m][a] * product[m ^ 1 << k];
        }
    }
    *determinant = DETERMINANT(J[0], J[1], J[2]);
    const Lanes inverse = 1 / *determinant;
    for (int k = 0; k < D; k++) {
        const Lanes step = DETERMINANT((k == 0 ? miss : J[0]), (k == 1 ? miss : J[1]), (k == 2 ? miss : J[2])) * inverse;
        X[k] += step, length += step * step;
    }
    return sum_of(length);
}

// values[j][group] is basis function j at the points x. A unit cube here has the physical volume `unit`.
static void evaluate(const Side *side, const Cell *cell, double unit, const Lanes x[D], int group,
                     Lanes (*values)[GROUPS]) {
    Lanes X[D], t[D], determinant, first;
    for (int k = 0; k < D; k++) X[k] = (Lanes){0} + (cell->cholesky ? 0.4 : 0);
    newton(cell, x, X, &determinant);
    if (cell->cholesky) {
        // The step after convergence leaves the determinant at the final point.
        for (int i = 0; i < 50 && newton(cell, x, X, &determinant) > 1e-17; i++) continue;
        newton(cell, x, X, &determinant);
        Lanes rho;
        for (int i = 0; i < LANES; i++) rho[i] = fabs(determinant[i]) * side->volume * unit;
        first = (Lanes){0} + 1;
        for (int k = 0; k < side->power; k++) first /= rho;
    } else {
        first = (Lanes){0} + 1 / sqrt(fabs(determinant[0]) * side->volume * unit);
    }
    for (int k = 0; k < D; k++) {
        t[k] = (Lanes){0} + 1;
        for (int l = k + 1; l < D; l++) t[k] -= side->collapse[k][l] * X[l];
    }
    values[0][group] = first;
    for (int j = 1; j < side->size; j++) {
        const int64_t k = side->steps[j][0], p = side->steps[j][1], q = side->steps[j][2];
        const double *c = side->coefficients[j];
        values[j][group] = (c[0] * X[k] + c[1] * t[k]) * values[p][group] - c[2] * t[k] * t[k] * values[q][group];
    }
    if (!cell->cholesky) return;
    for (int i = 0; i < side->size; i++) {
        const double *row = cell->cholesky + i * side->size;
        Lanes rest = values[i][group];
        for (int j = 0; j < i; j++) rest -= row[j] * values[j][group];
        values[i][group] = rest / row[i];
    }
}
