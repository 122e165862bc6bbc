// Threefry-4x64-20, the counter-based generator of Salmon, Moraes, Dror and Shaw (2011).
// It only adds, rotates and xors, so it works on vectors of counters on any processor.
#include <stdint.h>

// Step 20 only adds the key.
enum { THREEFRY_STEPS = 21 };

static const int threefry_turns[8][2] = {{14, 16}, {52, 57}, {23, 40}, {5, 37}, {25, 33}, {46, 12}, {58, 22}, {32, 32}};

// The five words k that the steps take, from the key's four.
#define THREEFRY_SCHEDULE(key) \
    {key[0], key[1], key[2], key[3], 0x1BD11BDAA9FC1A22u ^ key[0] ^ key[1] ^ key[2] ^ key[3]}

// Step i on the block x. This is a macro so that the block's four words may be integers or vectors of them.
#define THREEFRY_STEP(x, k, i)                                                                                   \
    do {                                                                                                         \
        __typeof__(x[0]) a = x[0], b = x[1], c = x[2], d = x[3];                                                 \
        const int m = (i) / 4, r = threefry_turns[(i) % 8][0], s = threefry_turns[(i) % 8][1];                   \
        if ((i) % 4 == 0) a += k[m % 5], b += k[(m + 1) % 5], c += k[(m + 2) % 5], d += k[(m + 3) % 5] + m;      \
        if ((i) < THREEFRY_STEPS - 1) {                                                                          \
            a += b, c += d;                                                                                      \
            const __typeof__(a) mixed = (b << r | b >> (64 - r)) ^ a;                                            \
            b = (d << s | d >> (64 - s)) ^ c, d = mixed;                                                         \
        }                                                                                                        \
        x[0] = a, x[1] = b, x[2] = c, x[3] = d;                                                                  \
    } while (0)

// Encrypts n blocks in place.
static inline __attribute__((always_inline)) void threefry(int n, uint64_t x[n][4], const uint64_t key[4]) {
    const uint64_t k[5] = THREEFRY_SCHEDULE(key);
#pragma GCC unroll 21
    for (int i = 0; i < THREEFRY_STEPS; i++)
#pragma GCC unroll 4
        for (int block = 0; block < n; block++) THREEFRY_STEP(x[block], k, i);
}
