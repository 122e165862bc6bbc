/* Takahashi's recurrence for the inverse on the pattern of a supernodal Cholesky factor.
 *
 * For a block with the panel L11, L21, let P = (L11 L11^T)^-1 and Y = L21 L11^-1. Going down the tree, the block
 * gets the inverse Z22 on the rows below it, in the place of its update, from which
 *
 *     Z21 = -Z22 Y,    Z11 = P - Y^T Z21.
 */
#include <string.h>
#include "../blocks.h"
#include "../dense.h"

/* Write the inverse at the matrix's entries, given that on the last block's rows. Z has room for any front. */
void invert(const Structure *s, const Blas *blas, const double *panels, double *stack, double *Y, double *Z,
            double *values)
{
    for (const Block *b = s->blocks + s->count; b-- > s->blocks;) {
        Int width = b->width, height = b->height, n = width + height, info;
        double *Z21 = Z + width, *Z22 = Z21 + b->width * n;
        const double *panel = panels + b->panel;
        for (int64_t j = 0; j < height; j++)
            memcpy(Z22 + j * n + j, stack + b->update + j * padded(height) + j, (height - j) * sizeof *Z);
        for (int64_t i = 0; i < width; i++) {
            for (int64_t j = 0; j < i; j++) Z[j * n + i] = *panel++;
            for (int64_t j = i + 1; j < width; j++) Z[j * n + i] = 0;
            Z[i * n + i] = 1 / *panel++;
        }
        if (width) blas->trtri("L", "N", &width, Z, &n, &info);
        if (width && height) {
            memcpy(Y, panel, b->width * height * sizeof *Y);
            blas->trmm("R", "L", "N", "N", &height, &width, &one, Z, &n, Y, &height);
        }
        if (width) blas->lauum("L", &width, Z, &n, &info);
        if (width && height) {
            blas->symm("L", "L", &height, &width, &minus_one, Z22, &n, Y, &height, &zero, Z21, &n);
            blas->gemm("T", "N", &width, &width, &height, &minus_one, Y, &height, Z21, &n, &one, Z, &n);
        }
        for (int64_t e = b->entries; e < b[1].entries; e++)
            values[s->sources[e]] = Z[(int64_t)s->targets[e][1] * n + s->targets[e][0]];
        for (int c = 0; c < 2 && b->children[c] >= 0; c++) {
            const Block *child = s->blocks + b->children[c];
            const int32_t *places = s->in_parent + child->rows;
            for (int64_t j = 0; j < child->height; j++) {
                double *column = stack + child->update + j * padded(child->height);
                for (int64_t i = j; i < child->height; i++) column[i] = Z[(int64_t)places[j] * n + places[i]];
            }
        }
    }
}
