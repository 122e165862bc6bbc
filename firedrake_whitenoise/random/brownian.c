// Increments of Brownian motions, one for each keyed normal. An increment is a weighted sum of a few normals:
// the weights are the integrals, over its interval, of functions of time that are orthonormal. See brownian.py.
#include "normals.c"

// The functions: constant on a step, Haar's within a step, and Haar's over all steps.
enum { END, STEP, BRIDGE, HAAR };

// The state has the seed's four words and the path, as for `normals`, and then these.
enum { WHICH_STEP = 5, OPPOSITE };

typedef struct {
    int64_t kind, number;
    double weight;
} Term;

static double overlap(const double *interval, double from, double to) {
    return fmax(fmin(interval[1], to) - fmax(interval[0], from), 0);
}

// The last of n times that is not after t.
static int64_t place(int64_t n, const double *times, double t) {
    int64_t low = 0;
    while (n - low > 1) {
        const int64_t middle = (low + n) / 2;
        if (times[middle] <= t) low = middle;
        else n = middle;
    }
    return low;
}

// Halves t[low..high] by index. A Haar function integrates to zero unless the interval ends inside it.
static Term *halve(Term *next, int kind, const double *interval, const double *t, int64_t low, int64_t high,
                   int64_t node) {
    const int cut = (t[low] < interval[0] && interval[0] < t[high]) || (t[low] < interval[1] && interval[1] < t[high]);
    if (high - low < 2 || !cut) return next;
    const int64_t middle = (low + high) / 2;
    const double left = t[middle] - t[low], right = t[high] - t[middle];
    const double share = overlap(interval, t[low], t[middle]) / left - overlap(interval, t[middle], t[high]) / right;
    *next++ = (Term){kind, kind == HAAR ? node : middle, share * sqrt(left / (left + right) * right)};
    return halve(halve(next, kind, interval, t, low, middle, 2 * node), kind, interval, t, middle, high, 2 * node + 1);
}

static Term constant(int kind, int64_t number, const double *interval, double from, double to) {
    return (Term){kind, number, overlap(interval, from, to) / sqrt(to - from)};
}

// The terms of one step of `times`. Both `times` and `steps` are among `cuts`. The steps are numbered from
// `first`, and with `tree`, those up to `last` take Haar's functions in place of their own.
void find_terms(const uint64_t *state, const double *times, int64_t n, const double *steps, int64_t first,
                int64_t last, int64_t m, const double *cuts, int64_t tree, Term *terms) {
    const double *interval = times + state[WHICH_STEP];
    Term *next = terms;
    if (tree) {
        *next++ = constant(HAAR, 0, interval, steps[first], steps[last]);
        next = halve(next, HAAR, interval, steps, first, last, 1);
    }
    for (int64_t k = place(n, steps, interval[0]); steps[k] < interval[1]; k++) {
        if (!tree || k < first || k >= last) *next++ = constant(STEP, k - first, interval, steps[k], steps[k + 1]);
        if (steps[k] < interval[0] || interval[1] < steps[k + 1])
            next = halve(next, BRIDGE, interval, cuts, place(m, cuts, steps[k]), place(m, cuts, steps[k + 1]), 1);
    }
    next->kind = END;
    for (; state[OPPOSITE] && terms < next; terms++) terms->weight = -terms->weight;
}

// The counter is full, so each term has its own key of the cipher.
static void normals_of(const Term *term, int64_t n, const uint64_t (*keys)[2], const uint64_t *state, int64_t tag,
                       double *out) {
    const uint64_t own[5] = {state[0], state[1], state[2] + term->kind, state[3] + term->number, state[4]};
    normals(n, keys, own, tag, (double(*)[COUNT])out);
}

// As `normals`, but out[i][j] is the increment of motion j of key i.
void increments(int64_t n, const uint64_t (*keys)[2], const uint64_t *state, int64_t tag, const Term *terms,
                double *restrict out) {
    double z[BATCH * COUNT];
    for (int64_t start = 0; start < n; start += BATCH, out += BATCH * COUNT) {
        const int size = n - start < BATCH ? n - start : BATCH;
        normals_of(terms, size, keys + start, state, tag, out);
        for (int i = 0; i < size * COUNT; i++) out[i] *= terms->weight;
        for (const Term *term = terms + 1; term->kind != END; term++) {
            normals_of(term, size, keys + start, state, tag, z);
            for (int i = 0; i < size * COUNT; i++) out[i] += term->weight * z[i];
        }
    }
}

// The increments of n motions, for COUNT = 1. Haar function h of motion i takes point[slots[h][i]], if that is >= 0.
void steered_increments(int64_t n, const uint64_t (*keys)[2], const uint64_t *state, int64_t tag, const Term *terms,
                        int64_t rows, const int64_t slots[rows][n], const double *point, double *out) {
    double z[n * COUNT];
    memset(out, 0, n * sizeof *out);
    for (const Term *term = terms; term->kind != END; term++) {
        normals_of(term, n, keys, state, tag, z);
        const int64_t *slot = term->kind == HAAR && term->number < rows ? slots[term->number] : NULL;
        for (int i = 0; i < n; i++) out[i] += term->weight * (slot && slot[i] >= 0 ? point[slot[i]] : z[i]);
    }
}
