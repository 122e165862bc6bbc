// The factor of a piece on which every function is linear, from its volume, centroid and covariance alone.

// A piece with a pivot below this share of its volume is left to the general factorisation, which the rounding
// of so thin a piece affects in another way.
#define LEAST_PIVOT 1e-5

// The value at x, and the gradient, of each function of a cell's basis.
static inline void linear_basis(const Side *side, int size, const Cell *cell, const double x[D], double *values,
                                double (*slopes)[D]) {
    double X[D] = {0};
    for (int k = 0; k < D; k++)
        for (int a = 0; a < D; a++) X[k] += cell->inverse[k][a] * (x[a] - cell->vertices[0][a]);
    values[0] = cell->height;
    for (int a = 0; a < D; a++) slopes[0][a] = 0;
    for (int j = 1; j < size; j++) {
        const int64_t k = side->steps[j][0];
        const double *c = side->coefficients[j];
        values[j] = c[1] * cell->height;
        for (int a = 0; a < D; a++) slopes[j][a] = 0;
        for (int l = 0; l < D; l++) {
            const double weight = cell->height * (l == k ? c[0] : l > k ? -c[1] * side->collapse[k][l] : 0);
            values[j] += weight * X[l];
            for (int a = 0; a < D; a++) slopes[j][a] += weight * cell->inverse[l][a];
        }
    }
}

// Returns the piece's volume. `spread` is the integral of the square of x - centroid.
static inline double moments_of(const Stage *piece, double centroid[D], double spread[D][D]) {
    const double *corner = piece->simplices[0][0];
    double volume = 0, first[D] = {0}, second[D][D] = {{0}};
    for (Simplex *s = piece->simplices; s < piece->simplices + piece->count; s++) {
        double sum[D] = {0}, squares[D][D] = {{0}};
        for (int v = 0; v <= D; v++)
            for (int a = 0; a < D; a++) {
                sum[a] += (*s)[v][a] - corner[a];
                for (int b = 0; b < D; b++) squares[a][b] += ((*s)[v][a] - corner[a]) * ((*s)[v][b] - corner[b]);
            }
        const double part = volume_of(*s);
        volume += part;
        for (int a = 0; a < D; a++) {
            first[a] += part * (1.0 / (D + 1)) * sum[a];
            for (int b = 0; b < D; b++)
                second[a][b] += part * (1.0 / ((D + 1) * (D + 2))) * (squares[a][b] + sum[a] * sum[b]);
        }
    }
    for (int a = 0; a < D; a++) {
        const double offset = first[a] / volume;
        centroid[a] = corner[a] + offset;
        for (int b = 0; b < D; b++) spread[a][b] = second[a][b] - offset * first[b];
    }
    return volume;
}

// The Gram matrix is volume values values^T + slopes spread slopes^T. The first term is the factor's first column.
static inline int store_linear_piece(Job *job, const Stage *piece) {
    if (job->pieces == job->room) return FULL;
    double centroid[D], spread[D][D], slopes[ROWS][D], A[WIDTH][ROWS];
    const double volume = moments_of(piece, centroid, spread), root = sqrt(volume * job->unit);
#pragma GCC unroll 4
    for (int side = 0, first = 0; side < SIDES; first += size[side++])
        linear_basis(job->sides + side, size[side], &job->stages[side].cell, centroid, A[0] + first, slopes + first);
    for (int i = 0; i < ROWS; i++) A[0][i] *= root;
    const double least = fmax(LEAST_PIVOT * A[0][0] * A[0][0], 1e-200);
#pragma GCC unroll 3
    for (int r = 1; r < WIDTH; r++) {
        double pull[D] = {0};
        for (int a = 0; a < D; a++)
            for (int b = 0; b < D; b++) pull[a] += spread[a][b] * slopes[r][b] * job->unit;
        for (int i = r; i < ROWS; i++) {
            A[r][i] = 0;
            for (int a = 0; a < D; a++) A[r][i] += slopes[i][a] * pull[a];
            for (int k = 1; k < r; k++) A[r][i] -= A[k][i] * A[k][r];
        }
        if (!(A[r][r] > least)) return store_piece(job, piece);
        const double scale = 1 / sqrt(A[r][r]);
        for (int i = r; i < ROWS; i++) A[r][i] *= scale;
    }
    double *out = job->factors[job->pieces];
#pragma GCC unroll 4
    for (int side = 0, first = 0; side < SIDES; first += size[side++]) {
#pragma GCC unroll 4
        for (int r = 0; r < WIDTH; r++)
            for (int i = side ? first : r; i < first + size[side]; i++) *out++ = A[r][i];
        job->cells[job->pieces][side] = job->stages[side].index;
    }
    job->pieces++, job->simplices += piece->count;
    return DONE;
}
