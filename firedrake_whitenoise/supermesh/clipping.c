// Cuts each cell of the first mesh into pieces with libsupermesh, and factorises their Gram matrices.
// A seed's noise depends on how this code rounds, which the compiler may change after any edit: see
// docs/architecture.md.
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
    const Side *sides;
    int64_t points;
    const double (*rule)[D + 1];  // a weight, then a point in the unit simplex
    int64_t room;
    double (*factors)[STRIDE];
    int32_t (*cells)[SIDES];
    int64_t pieces, simplices;
    Stage stages[SIDES];
    double origin[D], zoom, unit;
    Plane faces[D + 1];  // of the first mesh's cell, if it is a simplex
} Job;

enum { DONE, FULL, NO_MEMORY };

static double gram[ROWS][ROWS];

// Adds the products of all basis functions at `count` weighted points to the lower triangle of the Gram matrix.
static void accumulate(const Job *job, int count, Lanes x[GROUPS][D], Lanes weights[GROUPS]) {
    static Lanes values[ROWS][GROUPS] __attribute__((aligned(64)));
    const int groups = (count + LANES - 1) / LANES;
    for (int i = count; i < groups * LANES; i++) {
        weights[groups - 1][i % LANES] = 0;
        for (int a = 0; a < D; a++) x[groups - 1][a][i % LANES] = x[0][a][0];
    }
    for (int side = 0, first = 0; side < SIDES; first += size[side++])
        for (int g = 0; g < groups; g++)
            evaluate(job->sides + side, size[side], &job->stages[side].cell, job->unit, x[g], g, values + first);
    // Tiles of four columns keep independent sums in flight.
    for (int i = 0; i < ROWS; i++)
        for (int j = 0; j <= i; j += 4) {
            Lanes sums[4] = {{0}};
            for (int g = 0; g < groups; g++) {
                const Lanes weighted = weights[g] * values[i][g];
                for (int k = 0; k < 4; k++) sums[k] += weighted * values[j + k < i ? j + k : i][g];
            }
            for (int k = 0; k < 4 && j + k <= i; k++) gram[i][j + k] += sum_of(sums[k]);
        }
}

static int store_piece(Job *job, const Stage *piece) {
    if (job->pieces == job->room) return FULL;
    Lanes x[GROUPS][D], weights[GROUPS];
    int count = 0;
    memset(gram, 0, sizeof gram);
    for (Simplex *s = piece->simplices; s < piece->simplices + piece->count; s++) {
        double corner[D], edges[D][D];
        for (int a = 0; a < D; a++) corner[a] = (*s)[0][a];
        for (int v = 0; v < D; v++)
            for (int a = 0; a < D; a++) edges[v][a] = (*s)[v + 1][a] - corner[a];
        const double volume = volume_of(*s) * job->unit;
        for (int q = 0; q < job->points; q++) {
            weights[count / LANES][count % LANES] = volume * job->rule[q][0];
            for (int a = 0; a < D; a++) {
                double offset = 0;
                for (int v = 0; v < D; v++) offset += job->rule[q][v + 1] * edges[v][a];
                x[count / LANES][a][count % LANES] = corner[a] + offset;
            }
            if (++count == GROUPS * LANES) accumulate(job, count, x, weights), count = 0;
        }
    }
    if (count) accumulate(job, count, x, weights);
    for (int i = 0; i < ROWS; i++)
        for (int j = 0; j < i; j++) gram[j][i] = gram[i][j];
    factorise(gram, job->factors[job->pieces]);
    for (int side = 0; side < SIDES; side++) job->cells[job->pieces][side] = job->stages[side].index;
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

#if RULES > 1
#include "settling.h"
#define store_piece store_settled_piece
#elif LINEAR
#include "moments.h"
#define store_piece store_linear_piece
#endif

// Goes through the cells of this side's mesh that may cut what is left of the cell so far.
static int descend(Job *job, int level) {
    const Stage *left = job->stages + level - 1;
    if (level == SIDES) return store_piece(job, left);
    const Side *side = job->sides + level;
    Stage *stage = job->stages + level;
    for (int64_t c = side->starts[job->stages->index]; c < side->starts[job->stages->index + 1]; c++) {
        stage->index = side->candidates[c], stage->count = 0;
        place(side, size[level], stage->index, job->origin, job->zoom, &stage->cell);
        for (int part = 0; part < side->parts; part++) {
            // Most candidates lie wholly beyond a face, which is far cheaper to see than to clip.
            Simplex knife;
            Plane faces[D + 1];
            simplex_of(side, &stage->cell, part, knife);
            if (job->sides->parts == 1 && beyond(job->faces, knife)) continue;
            if (!faces_of(knife, faces)) continue;
            for (int64_t i = 0; i < left->count; i++) {
                if (beyond(faces, left->simplices[i])) continue;
                if (!reserve(stage)) return NO_MEMORY;
                int count;
                intersect(*left->simplices[i], *knife, *stage->simplices[stage->count], &count);
                stage->count += count;
            }
        }
        if (!stage->count) continue;
        find_map(side, job->unit, &stage->cell);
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
    double extent = 0;
    for (int v = 1; v < side->corners; v++)
        for (int a = 0; a < D; a++) extent += fabs(vertices[v][a] - vertices[0][a]) / side->corners;
    memcpy(job->origin, vertices, sizeof job->origin);
    const int exponent = ilogb(extent);
    job->zoom = ldexp(1, -exponent), job->unit = ldexp(1, D * exponent);

    stage->index = index, stage->count = 0;
    if (!reserve(stage)) return NO_MEMORY;
    place(side, FIRST, index, job->origin, job->zoom, &stage->cell);
    find_map(side, job->unit, &stage->cell);
    for (; stage->count < side->parts; stage->count++)
        simplex_of(side, &stage->cell, stage->count, stage->simplices[stage->count]);
    faces_of(stage->simplices[0], job->faces);
    return descend(job, 1);
}

// progress counts the cells, pieces and simplices done. A call goes on from there until there are
// `room` pieces or all cells are done. Returns whether memory ran out.
int clip(const Side *sides, int64_t cells, int64_t points, const double (*rule)[D + 1], int64_t room,
         double (*factors)[STRIDE], int32_t (*piece_cells)[SIDES], int64_t progress[3]) {
    Job job = {sides, points, rule, room, factors, piece_cells, progress[1], progress[2]};
    int status = DONE;
    while (progress[0] < cells && (status = cut_cell(&job, progress[0])) == DONE)
        progress[0]++, progress[1] = job.pieces, progress[2] = job.simplices;
    for (int side = 0; side < SIDES; side++) free(job.stages[side].simplices);
    return status == NO_MEMORY;
}
