// The factors of pieces whose Gram matrices are at hand.
#include "factorise.h"

void factorise_all(int64_t count, const double (*G)[ROWS][ROWS], double (*out)[STRIDE]) {
    for (int64_t piece = 0; piece < count; piece++) factorise(G[piece], out[piece]);
}
