// PyOP2 kernel: the Cholesky factor L of one cell's Gram matrix, sum_q weight[q] psi[q] psi[q]^T.
#include <math.h>

static void cholesky(double *restrict L, const double *restrict weight, const double *restrict psi) {
    for (int i = 0; i < SIZE; i++) {
        double *row = L + i * SIZE;
        for (int j = 0; j < SIZE; j++) row[j] = 0;
        for (int q = 0; q < POINTS; q++)
            for (int j = 0; j <= i; j++) row[j] += weight[q] * psi[q * SIZE + i] * psi[q * SIZE + j];
        for (int j = 0; j <= i; j++) {
            double rest = row[j];
            for (int k = 0; k < j; k++) rest -= row[k] * L[j * SIZE + k];
            row[j] = j < i ? rest / L[j * SIZE + j] : sqrt(rest);
        }
    }
}
