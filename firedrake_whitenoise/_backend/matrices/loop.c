// PyOP2's loop over a form's cells or facets, which writes to precomputed offsets. PETSc's MatSetValues would search
// for each entry every time. loop.py fills in the names after dollar signs.
#include <complex.h>  // PyOP2's first line, for which gcc may have a precompiled header.
#if $in_lanes
#include "../vectorise.h"
#else
#define SCALAR
#endif
$preamble

#if defined(__AVX512F__)
enum { LANES = 8 };
#else
enum { LANES = 4 };
#endif
typedef double Lanes __attribute__((vector_size(8 * LANES), may_alias));
#define EACH_LANE _Pragma("omp simd") for (int lane = 0; lane < LANES; lane++)

// The loop gets this in place of its Mat.
typedef struct {
    int64_t cells, height, width;
    PetscInt *rows, *columns;
    double *values;
    const int32_t *places;
} Sink;

// `record` counts the cells, and lists their nodes if there is room for that.
static inline void note(Sink *sink, int height, const PetscInt *rows, int width, const PetscInt *columns) {
    for (int i = 0; sink->rows && i < height; i++) sink->rows[sink->cells * height + i] = rows[i];
    for (int i = 0; sink->rows && i < width; i++) sink->columns[sink->cells * width + i] = columns[i];
    sink->cells++, sink->height = height, sink->width = width;
}

#define $kernel(...)
#define MatSetValuesBlockedLocal(sink, height, rows, width, columns, ...) note((Sink *)sink, height, rows, width, columns)
void record($parameters) {
    $loop
}
#undef $kernel
#undef MatSetValuesBlockedLocal

// `add` adds each cell's $entries entries to the values, at its places.
#if $in_lanes
typedef struct {
    $members
} Inputs;

static inline __attribute__((always_inline)) void add_lanes(double *restrict values, const int32_t *restrict places,
                                                            const Inputs *inputs, int count) {
    Lanes $output[$entries] = {0};
    $statements
    SCALAR for (int lane = 0; lane < count; lane++, places += $entries)
#pragma GCC unroll 16
        for (int i = 0; i < $entries; i++) values[places[i]] += ((const double *)$output)[i * LANES + lane];
}

// The inputs are buffered in several SIMD vectors, so that each is written well before it is read.
enum { WAITING = 4 * LANES };

static __attribute__((noinline)) const int32_t *flush(double *values, const int32_t *places, const Inputs *inputs,
                                                      int count) {
    SCALAR for (int done = 0; done < count; done += LANES)
        add_lanes(values, places + done * $entries, inputs++, count - done < LANES ? count - done : LANES);
    return places + count * $entries;
}

static inline void hold(Inputs *inputs, int lane, $kernel_parameters) {
    $copies
}

#define $kernel(...) hold(held + waiting / LANES, waiting % LANES, __VA_ARGS__)
#define MatSetValuesBlockedLocal(...) \
    if (++waiting == WAITING) places = flush(values, places, held, waiting), waiting = 0
#define BEGIN \
    Inputs held[WAITING / LANES] = {0}; \
    unsigned waiting = 0
#define END flush(values, places, held, waiting)
#else
static void $kernel($kernel_parameters) {
    $statements
}

#define MatSetValuesBlockedLocal(sink, height, rows, width, columns, entries, mode) \
    for (int entry = 0; entry < $entries; entry++) values[*places++] += (entries)[entry]
#define BEGIN
#define END
#endif

void add($parameters) {
    double *values = ((Sink *)$sink)->values;
    const int32_t *places = ((Sink *)$sink)->places;
    BEGIN;
    $loop
    END;
}
