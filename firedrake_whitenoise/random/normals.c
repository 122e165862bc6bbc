// Keyed standard normals: Threefry and Box-Muller, on vectors with a key in each lane.
// The logarithm and the sine are series, as only some C libraries have vector versions of them.
//
// Each operation of the cipher and of a series waits for the one before, so several vectors take turns. They are
// explicit, because gcc's vectoriser would put one vector's operations after another's, and leave the units idle.
#include "../_backend/vectorise.h"
#include "../_backend/width.h"
#include <math.h>
#include <string.h>
#include "threefry.h"

// The series take turns on WAYS vectors. The cipher does so on VECTORS vectors and SCALARS single keys: beside
// narrow vectors, which need three operations for a rotation, the integer units can do a good share of the work.
enum { BATCH = 64, WAYS = 4, VECTORS = WIDTH > 2 ? 4 : 3, SCALARS = WIDTH > 2 ? 0 : 2 };
_Static_assert(BATCH % (WAYS * WIDTH) == 0 && BATCH % (VECTORS * WIDTH + SCALARS) == 0, "A batch has whole groups");

// A cast from one of these to another keeps the bits.
typedef double Reals __attribute__((vector_size(8 * WIDTH), aligned(8), may_alias));
typedef uint64_t Words __attribute__((vector_size(8 * WIDTH), aligned(8), may_alias));
typedef int64_t SignedWords __attribute__((vector_size(8 * WIDTH)));

#define UNROLLED _Pragma("GCC unroll 32")
#define EACH(w, count) UNROLLED for (int w = 0; w < (count); w++)

static inline uint64_t as_bits(double x) {
    uint64_t bits;
    memcpy(&bits, &x, 8);
    return bits;
}

// 1 + (the top 52 bits) / 2^52.
static inline Reals one_to_two(Words bits) { return (Reals)(bits >> 12 | as_bits(1.0)); }

// -2 log u, for u = (top 52 bits of p + 1/2) / 2^52.
// log u = e log 2 + 2 atanh((m - 1) / (m + 1)) for u = 2^e m, with m within sqrt 2 of 1.
static inline void squared_radii(const Words *p, Reals *restrict out) {
    Reals e[BATCH / WIDTH], s[BATCH / WIDTH];
    for (int i = 0; i < BATCH / WIDTH; i++) {
        const Words u = (Words)(one_to_two(p[i]) - (1 - 0x1p-53));
        const Words biased = (u + (as_bits(1.0) - as_bits(M_SQRT1_2))) >> 52;
        const Reals m = (Reals)(u - ((biased - 1023) << 52));
        e[i] = (Reals)(biased | as_bits(0x1p52)) - (0x1p52 + 1023), s[i] = (m - 1) / (m + 1);
    }
    for (int i = 0; i < BATCH / WIDTH; i += WAYS) {
        Reals sum[WAYS];
        EACH(w, WAYS) sum[w] = (Reals){0} - 4.0 / 19;
        UNROLLED for (int n = 17; n > 0; n -= 2) EACH(w, WAYS) sum[w] = sum[w] * (s[i + w] * s[i + w]) - 4.0 / n;
        // The first product is fused with the sum. These orders keep the last bit that each compiler has always given.
#if __GNUC__ >= 15
        EACH(w, WAYS) out[i + w] = s[i + w] * sum[w] + e[i + w] * (-2 * M_LN2);
#else
        EACH(w, WAYS) out[i + w] = e[i + w] * (-2 * M_LN2) + s[i + w] * sum[w];
#endif
    }
}

// a + i b = sqrt(-2 log u) exp(2 pi i v), for a batch of u as above and of v = q / 2^64 - 1/8.
static inline void box_muller(const uint64_t *p, const uint64_t *q, double *restrict a, double *restrict b) {
    static const double inverse_factorial[17] = {
        1., 1., 1. / 2, 1. / 6, 1. / 24, 1. / 120, 1. / 720, 1. / 5040, 1. / 40320, 1. / 362880, 1. / 3628800,
        1. / 39916800, 1. / 479001600, 1. / 6227020800, 1. / 87178291200, 1. / 1307674368000, 1. / 20922789888000};
    Reals squares[BATCH / WIDTH];
    squared_radii((const Words *)p, squares);
    for (int i = 0; i < BATCH / WIDTH; i += WAYS) {
        // The top two bits of q count quarter turns. The rest is an angle within pi / 4 of zero.
        const Words *turns = (const Words *)q + i;
        Reals r[WAYS], t[WAYS], sine[WAYS], cosine[WAYS];
        EACH(w, WAYS) {
            r[w] = squares[i + w];
            EACH(lane, WIDTH) r[w][lane] = sqrt(r[w][lane]);
            t[w] = (one_to_two(turns[w] << 2) - 1.5) * M_PI_2;
            sine[w] = (Reals){0} + inverse_factorial[15], cosine[w] = (Reals){0} + inverse_factorial[16];
        }
        UNROLLED for (int n = 14; n >= 0; n -= 2) EACH(w, WAYS) {
            const Reals t2 = -t[w] * t[w];
            cosine[w] = cosine[w] * t2 + inverse_factorial[n];
            if (n) sine[w] = sine[w] * t2 + inverse_factorial[n - 1];
        }
        EACH(w, WAYS) {
            const uint64_t sign = 1ull << 63;
            const Words x = (Words)(r[w] * cosine[w]), y = (Words)(r[w] * t[w] * sine[w]);
            const Words swap = (x ^ y) & (Words)((SignedWords)(turns[w] << 1) >> 63);
            ((Words *)a)[i + w] = x ^ swap ^ ((turns[w] ^ turns[w] << 1) & sign);
            ((Words *)b)[i + w] = y ^ swap ^ (turns[w] & sign);
        }
    }
}

// words[.][i] is the cipher's output for the counter (key[i], index, tag), with the schedule k.
static inline void encrypt_batch(const uint64_t (*key)[2], uint64_t index, uint64_t tag, const uint64_t k[5],
                                 uint64_t (*restrict words)[BATCH]) {
    for (int i = 0; i < BATCH; i += VECTORS * WIDTH + SCALARS) {
        const int rest = i + VECTORS * WIDTH;
        Words x[VECTORS][4];
        uint64_t y[SCALARS + 1][4];
        EACH(w, VECTORS) {
            Words low = {0}, high = {0};
            EACH(lane, WIDTH) low[lane] = key[i + w * WIDTH + lane][0], high[lane] = key[i + w * WIDTH + lane][1];
            x[w][0] = low, x[w][1] = high, x[w][2] = (Words){0} + index, x[w][3] = (Words){0} + tag;
        }
        EACH(w, SCALARS) y[w][0] = key[rest + w][0], y[w][1] = key[rest + w][1], y[w][2] = index, y[w][3] = tag;
        EACH(step, THREEFRY_STEPS) {
            EACH(w, VECTORS) THREEFRY_STEP(x[w], k, step);
            EACH(w, SCALARS) THREEFRY_STEP(y[w], k, step);
        }
        EACH(w, VECTORS) EACH(j, 4) *(Words *)&words[j][i + w * WIDTH] = x[w][j];
        EACH(w, SCALARS) EACH(j, 4) {
            __asm__("" : "+r"(y[w][j])); // Otherwise the compiler makes another vector of the single keys.
            words[j][rest + w] = y[w][j];
        }
    }
}

// out[i][j] is normal j of key i, for j < COUNT. The state is the seed's four words and the index.
// Normals 4k to 4k + 3 come from the counter (key, index, tag + k), so they do not depend on COUNT.
void normals(int64_t n, const uint64_t (*keys)[2], const uint64_t *state, int64_t tag, double (*out)[COUNT]) {
    const uint64_t schedule[5] = THREEFRY_SCHEDULE(state), index = state[4];
    uint64_t last[BATCH][2], words[4][BATCH] __attribute__((aligned(64)));
    double z[COUNT + 1][BATCH] __attribute__((aligned(64)));
    for (int64_t start = 0; start < n; start += BATCH) {
        const int size = n - start < BATCH ? n - start : BATCH;
        const uint64_t(*key)[2] = keys + start;
        if (size < BATCH) key = memcpy(memset(last, 0, sizeof last), key, size * sizeof *key);
        for (int j = 0; j < COUNT; j += 4) {
            // Keys are read and normals written in bursts, which the processor's own prefetching does not foresee.
            for (int i = 0; i < BATCH && j == 0; i += 4) __builtin_prefetch(keys + start + BATCH + i);
            for (int i = j * BATCH; i < (j + 4 < COUNT ? j + 4 : COUNT) * BATCH; i += 8)
                __builtin_prefetch((double *)(out + start) + i, 1);
            encrypt_batch(key, index, tag + j / 4, schedule, words);
            box_muller(words[0], words[1], z[j], z[j + 1]);
            if (j + 2 < COUNT) box_muller(words[2], words[3], z[j + 2], z[j + 3]);
        }
#if COUNT > 16
        SCALAR
#endif
        for (int i = 0; i < size; i++)
#pragma GCC unroll 16
            for (int j = 0; j < COUNT; j++) out[start + i][j] = z[j][i];
    }
}
