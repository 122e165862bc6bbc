// PyOP2's loop over the cells or facets of a linear form, with the kernel run on several at once, one in each SIMD
// lane. The loop runs twice over each batch: to gather the kernel's inputs, and to add up its outputs. The compiler
// drops what each run does not need. vector_loop.py fills in the names after dollar signs.
#include <complex.h>  // PyOP2's first line, for which gcc may have a precompiled header.
#include "vectorise.h"
$preamble

#if defined(__AVX512F__)
enum { LANES = 8 };
#else
enum { LANES = 4 };
#endif
enum { GROUPS = 4, BATCH = GROUPS * LANES };
typedef double Lanes __attribute__((vector_size(8 * LANES), may_alias));
#define EACH_LANE _Pragma("omp simd") for (int lane = 0; lane < LANES; lane++)

typedef struct {
    $members
} Inputs;

typedef struct {
    Lanes values[$entries];
} Outputs;

static __attribute__((noinline)) void compute(Outputs *restrict outputs, const Inputs *restrict inputs) {
    Lanes $output[$entries] = {0};
    $statements
    SCALAR for (int i = 0; i < $entries; i++) outputs->values[i] = $output[i];
}

static inline void hold(Inputs *inputs, int lane, $kernel_parameters) {
    $copies
}

static inline void fetch(const Outputs *outputs, int lane, $kernel_parameters) {
    SCALAR for (int i = 0; i < $entries; i++) $output[i] = ((const double *)outputs)[i * LANES + lane];
}

#define $kernel(...) { hold(held + count / LANES, count % LANES, __VA_ARGS__); count++; continue; }
static inline void gather(Inputs *restrict held, $parameters) {
    unsigned count = 0;
    $loop
}
#undef $kernel

#define $kernel(...) fetch(results + count / LANES, count % LANES, __VA_ARGS__), count++
static inline void scatter(const Outputs *restrict results, $parameters) {
    unsigned count = 0;
    $loop
}

void add($parameters) {
    Inputs held[GROUPS] = {0};
    Outputs results[GROUPS];
    SCALAR for (int64_t first = start; first < end; first += BATCH) {
        const int64_t last = first + BATCH < end ? first + BATCH : end;
        gather(held, first, last, $arguments);
        SCALAR for (int group = 0; group * LANES < last - first; group++) compute(results + group, held + group);
        scatter(results, first, last, $arguments);
    }
}
