// The factors of pieces whose Gram matrices are at hand.
#include "factorise.h"

void factorise_all(const Layout *layout, int64_t count, int64_t n, const double G[count][n][n], double *out) {
    for (int64_t piece = 0; piece < count; piece++) out = factorise(layout, n, G[piece], out);
}
