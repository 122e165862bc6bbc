// A piece is a convex polyhedron, which libsupermesh cuts into some ten times as many tetrahedra as it
// needs. Where quadrature is dear, it pays to find the piece's own corners and faces, and to cut it again.
#if D == 3

enum { MOST_PLANES = 32, MOST_CORNERS = 48, MOST_MERGED = 2 * MOST_CORNERS };

// Points this close to a plane lie in it. The leading cell has a size near one.
static const double NEAR = 1e-10;

typedef struct {
    Plane planes[MOST_PLANES];
    double corners[MOST_CORNERS][3];
    uint32_t lies_in[MOST_CORNERS];  // a bit for each plane
    int num_planes, num_corners;
} Polyhedron;

static inline double height_of(const Plane *plane, const double *x) {
    double height = 0;
    for (int a = 0; a < 3; a++) height += plane->normal[a] * (x[a] - plane->point[a]);
    return height;
}

static inline double distance_of(const double *x, const double *y) {
    return fabs(x[0] - y[0]) + fabs(x[1] - y[1]) + fabs(x[2] - y[2]);
}

// Adds the planes of a cell's faces: those faces of its simplices that have no vertex beyond them.
static void add_planes(Polyhedron *p, const Side *side, const Cell *cell) {
    for (int part = 0; part < side->parts; part++) {
        Simplex s;
        Plane faces[4];
        simplex_of(side, cell, part, s);
        if (!faces_of(s, faces)) continue;
        for (Plane *face = faces; face < faces + 4; face++) {
            const double *n = face->normal, length = sqrt(n[0] * n[0] + n[1] * n[1] + n[2] * n[2]);
            for (int a = 0; a < 3; a++) face->normal[a] /= length;
            int skip = p->num_planes == MOST_PLANES;
            for (int v = 0; v < side->corners; v++) skip |= height_of(face, cell->vertices[v]) > NEAR;
            for (const Plane *old = p->planes; old < p->planes + p->num_planes; old++)
                skip |= distance_of(old->normal, n) < NEAR && fabs(height_of(old, face->point)) < NEAR;
            if (!skip) p->planes[p->num_planes++] = *face;
        }
    }
}

// Adds a point if it lies in three planes, and is new.
static void add_corner(Polyhedron *p, const double *x) {
    uint32_t lies_in = 0;
    for (int f = 0; f < p->num_planes; f++) lies_in |= (uint32_t)(fabs(height_of(p->planes + f, x)) < NEAR) << f;
    if (__builtin_popcount(lies_in) < 3 || p->num_corners == MOST_CORNERS) return;
    for (int c = 0; c < p->num_corners; c++)
        if (distance_of(p->corners[c], x) < NEAR) return;
    memcpy(p->corners[p->num_corners], x, sizeof *p->corners);
    p->lies_in[p->num_corners++] = lies_in;
}

// Lists the corners of a face in order around it, and returns their number.
static int walk_around(const Polyhedron *p, int face, int order[MOST_CORNERS]) {
    int count = 0;
    for (int c = 0; c < p->num_corners; c++)
        if (p->lies_in[c] >> face & 1) order[count++] = c;
    if (count < 3) return 0;
    double centre[3] = {0}, angles[MOST_CORNERS];
    for (int i = 0; i < count; i++)
        for (int a = 0; a < 3; a++) centre[a] += p->corners[order[i]][a] / count;
    // The face is seen along the axis nearest to its normal.
    const double *n = p->planes[face].normal;
    const int axis = fabs(n[0]) > fmax(fabs(n[1]), fabs(n[2])) ? 0 : fabs(n[1]) > fabs(n[2]) ? 1 : 2;
    const int u = (axis + 1) % 3, v = (axis + 2) % 3;
    for (int i = 0; i < count; i++) {
        const int corner = order[i];
        const double angle = atan2(p->corners[corner][v] - centre[v], p->corners[corner][u] - centre[u]);
        int j = i;
        for (; j > 0 && angles[j - 1] > angle; j--) angles[j] = angles[j - 1], order[j] = order[j - 1];
        angles[j] = angle, order[j] = corner;
    }
    return count;
}

// Cuts the piece into cones from its first corner, and returns their number. Faces that nearly coincide
// can mislead this, so it returns 0 unless the volume is that of libsupermesh's simplices, to `slack`.
static int merge(Polyhedron *p, Simplex *simplices, int64_t count, double slack, Simplex merged[MOST_MERGED]) {
    double missing = 0;
    for (Simplex *s = simplices; s < simplices + count; s++) {
        missing += volume_of(*s);
        for (int v = 0; v < 4; v++) add_corner(p, (*s)[v]);
    }
    int made = 0, order[MOST_CORNERS];
    for (int face = 0; p->num_corners && face < p->num_planes; face++) {
        const int around = p->lies_in[0] >> face & 1 ? 0 : walk_around(p, face, order);
        for (int i = 2; i < around && made < MOST_MERGED; i++) {
            const int corners[4] = {0, order[0], order[i - 1], order[i]};
            for (int v = 0; v < 4; v++) memcpy(merged[made][v], p->corners[corners[v]], sizeof *p->corners);
            missing -= volume_of(merged[made++]);
        }
    }
    return fabs(missing) <= slack ? made : 0;
}

#endif
