// Threefry-4x64-20, the counter-based generator of Salmon, Moraes, Dror and Shaw (2011).
// It only adds, rotates and xors, so a loop over counters vectorises on any processor.
#include <stdint.h>

static inline __attribute__((always_inline)) void threefry(uint64_t x[4], const uint64_t key[4]) {
    static const int turns[8][2] = {{14, 16}, {52, 57}, {23, 40}, {5, 37}, {25, 33}, {46, 12}, {58, 22}, {32, 32}};
    const uint64_t k[5] = {key[0], key[1], key[2], key[3],
                           0x1BD11BDAA9FC1A22u ^ key[0] ^ key[1] ^ key[2] ^ key[3]};
    uint64_t a = x[0] + k[0], b = x[1] + k[1], c = x[2] + k[2], d = x[3] + k[3];
#pragma GCC unroll 20
    for (int i = 0; i < 20; i++) {
        const int r = turns[i % 8][0], s = turns[i % 8][1];
        a += b, c += d;
        const uint64_t mixed = (b << r | b >> (64 - r)) ^ a;
        b = (d << s | d >> (64 - s)) ^ c, d = mixed;
        if (i % 4 == 3) {
            const int n = i / 4 + 1;
            a += k[n % 5], b += k[(n + 1) % 5], c += k[(n + 2) % 5], d += k[(n + 3) % 5] + n;
        }
    }
    x[0] = a, x[1] = b, x[2] = c, x[3] = d;
}
