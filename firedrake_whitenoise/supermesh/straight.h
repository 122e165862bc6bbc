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
    int64_t power, corners, parts;
    double volume;
    const int64_t (*simplices)[D + 1];
    const int64_t *axes;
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
    double inverse[D][D], height;  // if it is affine: dX/dx, and 1 / sqrt(its volume)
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

// normal . (x - point) is positive outside.
typedef struct {
    double normal[D], point[D];
} Plane;

// Returns whether the simplex has any volume.
static inline int faces_of(Simplex s, Plane faces[D + 1]) {
    double e[3][D];
    for (int k = 0; k < D; k++)
        for (int a = 0; a < D; a++) e[k][a] = s[k + 1][a] - s[0][a];
    const double determinant = DETERMINANT(e[0], e[1], e[2]), sign = copysign(1, -determinant);
    for (int a = 0; a < D; a++) faces[D].normal[a] = 0, faces[D].point[a] = s[1][a];
    for (int k = 0; k < D; k++)
        for (int a = 0; a < D; a++) {
#if D == 3
            const double *u = e[(k + 1) % 3], *v = e[(k + 2) % 3];
            const double cofactor = u[(a + 1) % 3] * v[(a + 2) % 3] - u[(a + 2) % 3] * v[(a + 1) % 3];
#else
            const double cofactor = D == 1 ? 1 : (k == a ? 1 : -1) * e[D - 1 - k][D - 1 - a];
#endif
            faces[k].normal[a] = sign * cofactor, faces[k].point[a] = s[0][a];
            faces[D].normal[a] -= sign * cofactor;
        }
    return determinant != 0;
}

// Whether one of the faces has the whole simplex on its outer side.
static inline int beyond(const Plane faces[D + 1], Simplex s) {
    int any = 0;
    for (int f = 0; f <= D; f++) {
        int all = 1;
        for (int v = 0; v <= D; v++) {
            double height = 0;
            for (int a = 0; a < D; a++) height += faces[f].normal[a] * (s[v][a] - faces[f].point[a]);
            all &= height >= 0;
        }
        any |= all;
    }
    return any;
}

static void place(const Side *side, int size, int64_t index, const double *origin, double zoom, Cell *cell) {
    for (int v = 0; v < side->corners; v++)
        for (int a = 0; a < D; a++)
            cell->vertices[v][a] = (side->vertices[index * side->corners + v][a] - origin[a]) * zoom;
    cell->cholesky = side->cholesky ? side->cholesky + index * size * size : NULL;
}

// Prepares a placed cell for evaluation. A unit cube here has the physical volume `unit`.
static void find_map(const Side *side, double unit, Cell *cell) {
    if (cell->cholesky) {
        memset(cell->terms, 0, sizeof cell->terms);
        for (int m = 1; m < TERMS; m++)
            for (int v = 1; v < side->corners; v++)
                for (int a = 0; a < D; a++)
                    cell->terms[m][a] +=
                        side->monomials[m * side->corners + v] * (cell->vertices[v][a] - cell->vertices[0][a]);
        return;
    }
    Simplex corner;
    Plane faces[D + 1];
    for (int v = 0; v <= D; v++) memcpy(corner[v], cell->vertices[side->axes[v]], sizeof *corner);
    faces_of(corner, faces);
    const double determinant = volume_of(corner) * (D == 3 ? 6 : D), scale = -1 / determinant;
    for (int k = 0; k < D; k++)
        for (int a = 0; a < D; a++) cell->inverse[k][a] = scale * faces[k].normal[a];
    cell->height = 1 / sqrt(determinant * side->volume * unit);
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
        const Lanes step =
            DETERMINANT((k == 0 ? miss : J[0]), (k == 1 ? miss : J[1]), (k == 2 ? miss : J[2])) * inverse;
        X[k] += step, length += step * step;
    }
    return sum_of(length);
}

// values[j][group] is basis function j at the points x.
static void evaluate(const Side *side, int size, const Cell *cell, double unit, const Lanes x[D], int group,
                     Lanes (*values)[GROUPS]) {
    Lanes X[D] = {{0}}, t[D], first = (Lanes){0} + 1;
    if (cell->cholesky) {
        Lanes determinant, rho;
        for (int k = 0; k < D; k++) X[k] += 0.4;
#if RULES > 1
        // A step's squared length is about the error that it leaves, and only a power needs the determinant.
        for (int i = 0; i < 50 && newton(cell, x, X, &determinant) > 1e-13; i++) continue;
        if (side->power) newton(cell, x, X, &determinant);
#else
        for (int i = 0; i < 50 && newton(cell, x, X, &determinant) > 1e-17; i++) continue;
        newton(cell, x, X, &determinant);  // leaves the determinant at the converged point
#endif
        for (int i = 0; i < LANES; i++) rho[i] = fabs(determinant[i]) * side->volume * unit;
        for (int k = 0; k < side->power; k++) first /= rho;
    } else {
        for (int k = 0; k < D; k++)
            for (int a = 0; a < D; a++) X[k] += cell->inverse[k][a] * (x[a] - cell->vertices[0][a]);
        first *= cell->height;
    }
    for (int k = 0; k < D; k++) {
        t[k] = (Lanes){0} + 1;
        for (int l = k + 1; l < D; l++) t[k] -= side->collapse[k][l] * X[l];
    }
    values[0][group] = first;
    for (int j = 1; j < size; j++) {
        const int64_t k = side->steps[j][0], p = side->steps[j][1], q = side->steps[j][2];
        const double *c = side->coefficients[j];
        values[j][group] = (c[0] * X[k] + c[1] * t[k]) * values[p][group] - c[2] * t[k] * t[k] * values[q][group];
    }
    if (!cell->cholesky) return;
    for (int i = 0; i < size; i++) {
        const double *row = cell->cholesky + i * size;
        Lanes rest = values[i][group];
        for (int j = 0; j < i; j++) rest -= row[j] * values[j][group];
        values[i][group] = rest / row[i];
    }
}
