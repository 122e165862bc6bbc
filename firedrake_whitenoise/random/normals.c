// Keyed standard normals: Threefry and Box-Muller, in loops that the compiler vectorises across keys.
// The logarithm and the sine are series, as only some C libraries have vector versions of them.
#include "../_backend/vectorise.h"
#include <math.h>
#include <string.h>
#include "threefry.h"

enum { BATCH = 64, WAYS = 4 };

static inline double as_double(uint64_t bits) {
    double x;
    memcpy(&x, &bits, 8);
    return x;
}

static inline uint64_t as_bits(double x) {
    uint64_t bits;
    memcpy(&bits, &x, 8);
    return bits;
}

// 1 + (the top 52 bits) / 2^52.
static inline double one_to_two(uint64_t bits) { return as_double(bits >> 12 | as_bits(1.0)); }

// log u = e log 2 + 2 atanh((m - 1) / (m + 1)) for u = 2^e m, with m within sqrt 2 of 1.
static inline double logarithm(double u) {
    const uint64_t biased = (as_bits(u) + (as_bits(1.0) - as_bits(M_SQRT1_2))) >> 52;
    const double e = as_double(biased | as_bits(0x1p52)) - (0x1p52 + 1023);
    const double m = as_double(as_bits(u) - ((biased - 1023) << 52));
    const double s = (m - 1) / (m + 1), s2 = s * s;
    double sum = 2.0 / 19;
#pragma GCC unroll 9
    for (int n = 17; n > 0; n -= 2) sum = sum * s2 + 2.0 / n;
    return e * M_LN2 + s * sum;
}

// a + i b = sqrt(-2 log u) exp(2 pi i v), for u = (top 52 bits of p + 1/2) / 2^52 and v = q / 2^64 - 1/8.
static inline void box_muller(const uint64_t *p, const uint64_t *q, double *restrict a, double *restrict b) {
    static const double inverse_factorial[17] = {
        1., 1., 1. / 2, 1. / 6, 1. / 24, 1. / 120, 1. / 720, 1. / 5040, 1. / 40320, 1. / 362880, 1. / 3628800,
        1. / 39916800, 1. / 479001600, 1. / 6227020800, 1. / 87178291200, 1. / 1307674368000, 1. / 20922789888000};
    double radius[BATCH];
    for (int i = 0; i < BATCH; i++) radius[i] = -2 * logarithm(one_to_two(p[i]) - (1 - 0x1p-53));
    for (int i = 0; i < BATCH; i++) {
        // The top two bits of q count quarter turns. The rest is an angle within pi / 4 of zero.
        const double t = (one_to_two(q[i] << 2) - 1.5) * M_PI_2, t2 = -t * t, r = sqrt(radius[i]);
        double sine = inverse_factorial[15], cosine = inverse_factorial[16];
#pragma GCC unroll 8
        for (int n = 13; n > 0; n -= 2) sine = sine * t2 + inverse_factorial[n];
#pragma GCC unroll 8
        for (int n = 14; n >= 0; n -= 2) cosine = cosine * t2 + inverse_factorial[n];
        const uint64_t x = as_bits(r * cosine), y = as_bits(r * t * sine), sign = 1ull << 63;
        // Bit 62 is spread by shifts, since gcc 14 and 15 vectorise no loop that negates a single bit.
        const uint64_t swap = (x ^ y) & (uint64_t)((int64_t)(q[i] << 1) >> 63);
        a[i] = as_double(x ^ swap ^ ((q[i] ^ q[i] << 1) & sign));
        b[i] = as_double(y ^ swap ^ (q[i] & sign));
    }
}

// out[i][j] is normal j of key i, for j < COUNT. The state is the seed's four words and the index.
// Normals 4k to 4k + 3 come from the counter (key, index, tag + k), so they do not depend on COUNT.
void normals(int64_t n, const uint64_t (*keys)[2], const uint64_t *state, int64_t tag, double (*out)[COUNT]) {
    const uint64_t seed[4] = {state[0], state[1], state[2], state[3]}, index = state[4];
    uint64_t last[BATCH][2], words[4][BATCH] __attribute__((aligned(64)));
    double z[COUNT + 1][BATCH] __attribute__((aligned(64)));
    for (int64_t start = 0; start < n; start += BATCH) {
        const int size = n - start < BATCH ? n - start : BATCH;
        const uint64_t(*key)[2] = keys + start;
        if (size < BATCH) key = memcpy(memset(last, 0, sizeof last), key, size * sizeof *key);
        for (int j = 0; j < COUNT; j += 4) {
            for (int i = 0; i < BATCH / WAYS; i++) {
                uint64_t x[WAYS][4];
#pragma GCC unroll 4
                for (int w = 0, k = i; w < WAYS; w++, k += BATCH / WAYS)
                    x[w][0] = key[k][0], x[w][1] = key[k][1], x[w][2] = index, x[w][3] = tag + j / 4;
                threefry(WAYS, x, seed);
#pragma GCC unroll 4
                for (int w = 0, k = i; w < WAYS; w++, k += BATCH / WAYS)
                    words[0][k] = x[w][0], words[1][k] = x[w][1], words[2][k] = x[w][2], words[3][k] = x[w][3];
            }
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
