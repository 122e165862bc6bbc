// How many doubles one vector register holds. The default is for 128 bits, as in ARM's NEON and in SSE.
// AVX without AVX2 counts as 128 bits too, since its integer operations are no wider.
#if defined(__AVX512F__)
#define WIDTH 8
#elif defined(__AVX2__)
#define WIDTH 4
#else
#define WIDTH 2
#endif
