// One point of a Sobol' sequence, with Owen's nested scrambling and in a shuffled order.
#include "../_backend/vectorise.h"
#include <stdint.h>

static inline uint32_t hash(uint32_t x, uint64_t key) {
    x = (x ^ (uint32_t)key) * 0x9e3779b1u;
    x = ((x ^ x >> 15) + (uint32_t)(key >> 32)) * 0x85ebca6bu;
    x = (x ^ x >> 13) * 0xc2b2ae35u;
    return x ^ x >> 16;
}

// Whether to flip a bit of x. It depends on the higher bits alone, and a leading 1 tells how many they are.
static inline uint32_t flip(uint32_t x, int bit, uint64_t key) {
    return (hash((x >> 1 | 1u << 31) >> bit, key) >> 31) << bit;
}

// keys[0] scrambles each coordinate. keys[1] shifts its digits, which alone makes the point exactly uniform.
// The shuffle takes the first 2^m indices to another whole block of 2^m, so they are still a net.
void point(int64_t n, const uint32_t (*directions)[n], const uint64_t *shuffle, const uint64_t (*keys)[n],
           int64_t index, double *restrict out) {
    uint32_t place = index, x[n], scrambled[n];
    for (int bit = 0; bit < 32; bit++) place ^= flip(index, bit, *shuffle);
    for (int j = 0; j < n; j++) x[j] = scrambled[j] = 0;
    SCALAR for (int bit = 0; bit < 32; bit++)
        if (place >> bit & 1)
            for (int j = 0; j < n; j++) x[j] ^= directions[bit][j];
    SCALAR for (int bit = 0; bit < 32; bit++)
        for (int j = 0; j < n; j++) scrambled[j] |= flip(x[j], bit, keys[0][j]);
    for (int j = 0; j < n; j++) {
        const uint64_t digits = ((uint64_t)(x[j] ^ scrambled[j]) << 32 | hash(x[j], ~keys[0][j])) ^ keys[1][j];
        out[j] = ((int64_t)(digits >> 12) + 0.5) * 0x1p-52;
    }
}
