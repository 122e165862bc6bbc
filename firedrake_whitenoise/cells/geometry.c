// Each cell's key and vertex order, from its coordinates alone.
#include <math.h>
#include <string.h>
#include "../random/threefry.h"

#define INLINE static inline __attribute__((always_inline))

enum { MOST_VERTICES = 8 };

// A lower bound on the heights of a triangle or tetrahedron, given its longest edge, to a small factor.
INLINE double thickness(int nv, int gdim, const double x[nv][gdim], double longest) {
    double e[3][3] = {{0}}, normal[3], area = 0, volume = 0;
    for (int v = 1; v < nv; v++)
        for (int a = 0; a < gdim && a < 3; a++) e[v - 1][a] = (x[v][a] - x[0][a]) / longest;
    for (int a = 0; a < 3; a++) {
        normal[a] = e[0][(a + 1) % 3] * e[1][(a + 2) % 3] - e[0][(a + 2) % 3] * e[1][(a + 1) % 3];
        area += fabs(normal[a]), volume += normal[a] * e[2][a];
    }
    return longest * (nv == 3 ? area : fabs(volume));
}

// Coordinates are rounded to about a thousandth of the shortest edge, so that a mesh whose last
// digits differ on another machine keeps its keys. Flat simplices need more digits, as two of them
// can have long edges only and nearly the same vertices. Irrational factors keep round coordinates
// away from the points at which the rounding jumps.
INLINE double grid_step(int simplex, int nv, int gdim, const double x[nv][gdim]) {
    double shortest = INFINITY, longest = 0;
    for (int v = 0; v < nv; v++)
        for (int w = 0; w < v; w++) {
            double distance = 0;
            for (int a = 0; a < gdim; a++) {
                const double gap = fabs(x[v][a] - x[w][a]);
                if (gap > distance) distance = gap;
            }
            if (distance > 0 && distance < shortest) shortest = distance;
            if (distance > longest) longest = distance;
        }
    const double flat = simplex && nv > 2 ? 64 * thickness(nv, gdim, x, longest) : 0;
    return ldexp(1, ilogb((flat > 0 && flat < shortest ? flat : shortest) * M_PI) - 11);
}

// Reorders each cell's vertices by the symmetry that sorts them best, and hashes them in that order.
INLINE void each_cell(int64_t n, int64_t nv, int64_t gdim, int64_t simplex, int64_t symmetries,
                      const int64_t orders[symmetries][nv], double vertices[n][nv][gdim],
                      int32_t *orientation, uint64_t keys[n][2]) {
    for (int64_t cell = 0; cell < n; cell++) {
        double x[nv][gdim], grid[nv][gdim];
        memcpy(x, vertices[cell], sizeof x);
        const double step = grid_step(simplex, nv, gdim, x);
        for (int v = 0; v < nv; v++)
            for (int a = 0; a < gdim; a++) grid[v][a] = floor(x[v][a] / step + M_LOG10E) + 0.0;

        int rank[MOST_VERTICES] = {0};
        for (int v = 0; v < nv; v++)
            for (int w = 0; w < v; w++) {
                int order = 0;  // Lexicographic: an axis outweighs all later ones.
                for (int a = 0; a < gdim; a++) order = 2 * order + (grid[v][a] > grid[w][a]) - (grid[v][a] < grid[w][a]);
                rank[v] += order > 0, rank[w] += order < 0;
            }
        int best = 0, lowest = INT32_MAX;
        for (int s = 0; s < symmetries; s++) {
            int digits = 0;
            for (int v = 0; v < nv; v++) digits = MOST_VERTICES * digits + rank[orders[s][v]];
            best = digits < lowest ? s : best, lowest = digits < lowest ? digits : lowest;
        }
        orientation[cell] = best;

        uint64_t words[nv * gdim + 3], hash[4] = {nv, gdim, ilogb(step), 0};
        memset(words, 0, sizeof words);
        for (int v = 0; v < nv; v++) {
            memcpy(vertices[cell][v], x[orders[best][v]], sizeof *x);
            memcpy(words + v * gdim, grid[orders[best][v]], sizeof *grid);
        }
        for (int i = 0; i < nv * gdim; i += 4) threefry(1, &hash, words + i);
        keys[cell][0] = hash[0], keys[cell][1] = hash[1];
    }
}

// The usual cells get copies of the loop whose sizes the compiler knows.
void canonicalise(int64_t n, int64_t nv, int64_t gdim, int64_t simplex, int64_t symmetries, const void *orders,
                  void *vertices, int32_t *orientation, uint64_t keys[n][2]) {
    if (simplex && nv == 3 && gdim == 2)
        each_cell(n, 3, 2, 1, symmetries, orders, vertices, orientation, keys);
    else if (simplex && nv == 4 && gdim == 3)
        each_cell(n, 4, 3, 1, symmetries, orders, vertices, orientation, keys);
    else
        each_cell(n, nv, gdim, simplex, symmetries, orders, vertices, orientation, keys);
}

// Gives the vertices the order that `canonicalise` gave them before.
void reorder(int64_t n, int64_t nv, int64_t gdim, const int64_t (*orders)[nv], const int32_t *orientation,
             double vertices[n][nv][gdim]) {
    for (int64_t cell = 0; cell < n; cell++) {
        double x[nv][gdim];
        memcpy(x, vertices[cell], sizeof x);
        for (int v = 0; v < nv; v++)
            for (int a = 0; a < gdim; a++) vertices[cell][v][a] = x[orders[orientation[cell]][v]][a];
    }
}
