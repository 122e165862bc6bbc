// Threefry-4x64-20, the counter-based generator of Salmon, Moraes, Dror and Shaw (2011).
// It only adds, rotates and xors, so a loop over counters vectorises on any processor.
#include <stdint.h>

// Encrypts n blocks in place. Their rounds are interleaved, so that none waits for the one before.
static inline __attribute__((always_inline)) void threefry(int n, uint64_t x[n][4], const uint64_t key[4]) {
    static const int turns[8][2] = {{14, 16}, {52, 57}, {23, 40}, {5, 37}, {25, 33}, {46, 12}, {58, 22}, {32, 32}};
    const uint64_t k[5] = {key[0], key[1], key[2], key[3],
                           0x1BD11BDAA9FC1A22u ^ key[0] ^ key[1] ^ key[2] ^ key[3]};
#pragma GCC unroll 21
    for (int i = 0; i <= 20; i++)
#pragma GCC unroll 4
        for (int block = 0; block < n; block++) {
            uint64_t a = x[block][0], b = x[block][1], c = x[block][2], d = x[block][3];
            const int m = i / 4;
            if (i % 4 == 0) a += k[m % 5], b += k[(m + 1) % 5], c += k[(m + 2) % 5], d += k[(m + 3) % 5] + m;
            if (i < 20) {
                const int r = turns[i % 8][0], s = turns[i % 8][1];
                a += b, c += d;
                const uint64_t mixed = (b << r | b >> (64 - r)) ^ a;
                b = (d << s | d >> (64 - s)) ^ c, d = mixed;
            }
            x[block][0] = a, x[block][1] = b, x[block][2] = c, x[block][3] = d;
        }
}
