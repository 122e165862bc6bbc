// Quadrature on a piece of distorted cells, by one rule after another until the result settles.
#include "merging.h"

// Where the points of each rule end, in the job's list.
static const int64_t ends[] = {ENDS};

static double worst;

// Returns the largest error that any piece was left with since the last call.
double take_worst_error(void) {
    const double error = worst;
    worst = 0;
    return error;
}

// The piece, cut into fewer simplices if that succeeds. Those last until the next call.
static Stage fewest_simplices(const Job *job, const Stage *piece) {
#if D == 3
    static Simplex merged[MOST_MERGED];
    Polyhedron polyhedron = {.num_planes = 0};
    double smallest = INFINITY;
    for (int side = 0; side < SIDES; side++) {
        add_planes(&polyhedron, job->sides + side, &job->stages[side].cell);
        Simplex part;
        simplex_of(job->sides + side, &job->stages[side].cell, 0, part);
        smallest = fmin(smallest, job->sides[side].parts * volume_of(part));
    }
    const int count = merge(&polyhedron, piece->simplices, piece->count, 0.01 * ACCURACY * smallest, merged);
    if (count > 0 && count < piece->count) return (Stage){.simplices = merged, .count = count};
#endif
    return (Stage){.simplices = piece->simplices, .count = piece->count};
}

// The change from one rule to the next is about the error of the first, and the second is kept. The rate at
// which errors fall varies too much from rule to rule to be extrapolated.
static int store_settled_piece(Job *job, const Stage *piece) {
    static double last[ROWS][ROWS];
    const Stage parts = fewest_simplices(job, piece);
    double change = INFINITY;
    for (int rule = 0; rule < RULES && change >= ACCURACY; rule++) {
        Job trial = *job;  // Each trial overwrites the factor of the one before.
        trial.rule += rule ? ends[rule - 1] : 0, trial.points = ends[rule] - (rule ? ends[rule - 1] : 0);
        memcpy(last, gram, sizeof gram);
        if (store_piece(&trial, &parts) == FULL) return FULL;
        if (!rule) continue;
        change = 0;
        for (int i = 0; i < ROWS; i++)
            for (int j = 0; j <= i; j++) {
                const double gap = fabs(gram[i][j] - last[i][j]);
                change = isnan(gap) ? INFINITY : gap > change ? gap : change;
            }
    }
    if (change > worst) worst = change;
    job->pieces++, job->simplices += piece->count;
    return DONE;
}
