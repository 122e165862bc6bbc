// Cuts each cell of the first mesh into pieces with libsupermesh, and factorises their Gram matrices.
#include <stdlib.h>
#include <libsupermesh-c.h>
#include "factorise.h"
#include "straight.h"

#if D == 1
#define intersect libsupermesh_intersect_intervals
#elif D == 2
#define intersect libsupermesh_intersect_tris_real
#else
#define intersect libsupermesh_intersect_tets_real
#endif

// What is left of a cell of the first mesh inside one cell of each mesh so far.
typedef struct {
    Cell cell;
    int32_t index;
    Simplex *simplices;
    int64_t count, room;
} Stage;

typedef struct {
    const Layout *layout;
    const Side *sides;
    int64_t points;
    const double (*rule)[D + 1];  // a weight, then a point in the unit simplex
    int64_t functions, room, stride;
    double *factors;
    int32_t *cells;
    int64_t pieces, simplices;
    Stage *stages;
    Lanes (*values)[GROUPS];
    double *gram, origin[D], zoom, unit;
} Job;

enum { DONE, FULL, NO_MEMORY };

// Adds the products of all basis functions at `count` weighted points to the lower triangle of the Gram matrix.
static void accumulate(Job *job, int count, Lanes x[GROUPS][D], Lanes weights[GROUPS]) {
    const int groups = (count + LANES - 1) / LANES, n = job->functions;
    for (int i = count; i < groups * LANES; i++) {
        weights[groups - 1][i % LANES] = 0;
        for (int a = 0; a < D; a++) x[groups - 1][a][i % LANES] = x[0][a][0];
    }
    Lanes(*values)[GROUPS] = job->values;
    for (int side = 0; side < job->layout->sides; values += job->sides[side++].size)
        for (int g = 0; g < groups; g++) evaluate(job->sides + side, &job->stages[side].cell, job->unit, x[g], g, values);
    for (int i = 0; i < n; i++) {
        Lanes weighted[GROUPS];
        for (int g = 0; g < groups; g++) weighted[g] = weights[g] * job->values[i][g];
        for (int j = 0; j <= i; j++) {
            Lanes sum = {0};
            for (int g = 0; g < groups; g++) sum += weighted[g] * job->values[j][g];
            job->gram[i * n + j] += sum_of(sum);
        }
    }
}

static int store_piece(Job *job, const Stage *piece) {
    if (job->pieces == job->room) return FULL;
    const int n = job->functions, sides = job->layout->sides;
    Lanes x[GROUPS][D], weights[GROUPS];
    int count = 0;
    memset(job->gram, 0, sizeof(double) * n * n);
    for (Simplex *s = piece->simplices; s < piece->simplices + piece->count; s++) {
        const double volume = volume_of(*s) * job->unit;
        for (int q = 0; q < job->points; q++) {
            weights[count / LANES][count % LANES] = volume * job->rule[q][0];
            for (int a = 0; a < D; a++) {
                double offset = 0;
                for (int v = 1; v <= D; v++) offset += job->rule[q][v] * ((*s)[v][a] - (*s)[0][a]);
                x[count / LANES][a][count % LANES] = (*s)[0][a] + offset;
            }
            if (++count == GROUPS * LANES) accumulate(job, count, x, weights), count = 0;
        }
    }
    if (count) accumulate(job, count, x, weights);
    for (int i = 0; i < n; i++)
        for (int j = 0; j < i; j++) job->gram[j * n + i] = job->gram[i * n + j];
    factorise(job->layout, n, (void *)job->gram, job->factors + job->pieces * job->stride);
    for (int side = 0; side < sides; side++) job->cells[job->pieces * sides + side] = job->stages[side].index;
    job->pieces++, job->simplices += piece->count;
    return DONE;
}

// Makes sure of room for all that one call of libsupermesh can return.
static int reserve(Stage *stage) {
    if (stage->count + TET_BUF_SIZE <= stage->room) return 1;
    stage->room = 2 * (stage->count + TET_BUF_SIZE);
    Simplex *larger = realloc(stage->simplices, stage->room * sizeof(Simplex));
    if (larger) stage->simplices = larger;
    return larger != NULL;
}

static void simplex_of(const Side *side, const Cell *cell, int part, Simplex out) {
    for (int v = 0; v <= D; v++) memcpy(out[v], cell->vertices[side->simplices[part][v]], sizeof *out);
}

// Goes through the cells of this side's mesh that may cut what is left of the cell so far.
static int descend(Job *job, int level) {
    const Stage *left = job->stages + level - 1;
    if (level == job->layout->sides) return store_piece(job, left);
    const Side *side = job->sides + level;
    Stage *stage = job->stages + level;
    for (int64_t c = side->starts[job->stages->index]; c < side->starts[job->stages->index + 1]; c++) {
        stage->index = side->candidates[c], stage->count = 0;
        place(side, stage->index, job->origin, job->zoom, &stage->cell);
        for (int part = 0; part < side->parts; part++) {
            Simplex knife;
            simplex_of(side, &stage->cell, part, knife);
            if (!(volume_of(knife) > 0)) continue;
            for (int64_t i = 0; i < left->count; i++) {
                if (!reserve(stage)) return NO_MEMORY;
                int count;
                intersect(*left->simplices[i], *knife, *stage->simplices[stage->count], &count);
                stage->count += count;
            }
        }
        if (!stage->count) continue;
        find_terms(side, &stage->cell);
        const int status = descend(job, level + 1);
        if (status != DONE) return status;
    }
    return DONE;
}

static int cut_cell(Job *job, int64_t index) {
    const Side *side = job->sides;
    Stage *stage = job->stages;
    // libsupermesh has absolute tolerances, so it sees the cell at the origin and at a size near one.
    const double(*vertices)[D] = side->vertices + index * side->corners;
    double size = 0;
    for (int a = 0; a < D; a++) job->origin[a] = vertices[0][a], size += fabs(vertices[side->corners - 1][a] - vertices[0][a]);
    job->zoom = ldexp(1, -ilogb(size)), job->unit = ldexp(1, D * ilogb(size));
    stage->index = index, stage->count = 0;
    if (!reserve(stage)) return NO_MEMORY;
    place(side, index, job->origin, job->zoom, &stage->cell);
    find_terms(side, &stage->cell);
    for (; stage->count < side->parts; stage->count++) simplex_of(side, &stage->cell, stage->count, stage->simplices[stage->count]);
    return descend(job, 1);
}

// progress counts the cells, pieces and simplices done. A call goes on from there until there are
// `room` pieces or all cells are done. Returns whether memory ran out.
int clip(const Layout *layout, const Side *sides, int64_t cells, int64_t points, const double (*rule)[D + 1],
         int64_t room, int64_t stride, double *factors, int32_t *piece_cells, int64_t progress[3]) {
    Stage stages[layout->sides];
    memset(stages, 0, sizeof stages);
    int64_t n = 0;
    for (int side = 0; side < layout->sides; side++) n += sides[side].size;
    Job job = {layout, sides, points, rule, n, room, stride, factors, piece_cells, progress[1], progress[2], stages,
               aligned_alloc(64, n * GROUPS * sizeof(Lanes)), malloc(n * n * sizeof(double))};
    int status = job.values && job.gram ? DONE : NO_MEMORY;
    while (status == DONE && progress[0] < cells && (status = cut_cell(&job, progress[0])) == DONE)
        progress[0]++, progress[1] = job.pieces, progress[2] = job.simplices;
    for (int side = 0; side < layout->sides; side++) free(stages[side].simplices);
    free(job.values), free(job.gram);
    return status == NO_MEMORY;
}
