/* What Python may call. A function that returns an int returns 1 if it ran out of memory. */

/* Sparse rows in CSR form: row k holds the entries from start[k] up to start[k + 1]. */
typedef struct {
    int64_t *start;
    int32_t *index;
    double *value;
} Rows;

/* Points inside a polygon. A corner is a reflex vertex of the boundary, the only place where a path bends. */
typedef struct {
    int32_t leaves, corners;
    double *walls;  /* The ends of each wall; there are `leaves` of them, a power of two. */
    double *boxes;  /* The centre and half widths of each node of a binary tree over the walls. */
    double *corner; /* Each corner's place, and the directions of its two walls. */
    double *points;
    int32_t *piece;
    Rows links; /* From each corner, the corners that a shortest path may go on to, and how far they are. */
    Rows exits; /* The same from each point, the nearest first. */
} Polygon;

/* A graph on some of the points, as one side of a plan. The sharpness is 1 / blur. */
typedef struct {
    int32_t count;
    int32_t *point;
    Rows neighbours;
    double *potential, *blur, *sharpness, *log_weight;
} Side;

/* Row k's search starts from best[g] for each g that is a neighbour of group[k]. */
typedef struct {
    int32_t *group;
    Rows neighbours;
    int32_t *best;
} Seeds;

/* This rank's rows of a plan: the costs and shares of its entries, and the logarithm of each source's mass. */
typedef struct {
    Side *from, *to;
    int32_t count, *rows;
    Rows costs;
    double *share, *log_mass;
} Entries;

void release(void *memory);
int corners_in_sight(Polygon *polygon, int32_t count, double *from, int32_t *own_corner, Rows *out);
int trace(Polygon *polygon, int64_t count, int32_t *from, int32_t *to, Rows *out);

void aggregate(int32_t count, Rows *neighbours, int32_t *root);
int search(Polygon *polygon, Side *from, Side *to, double tau, double *depths, int32_t count, int32_t *rows,
           Seeds *seeds, Rows *forced, int32_t *best, double *worth, Rows *out);

void find_lures(Entries *plan, double *log_limit, double *excess);
void scale_rows(Entries *plan, double *column_top);
void sum_columns(Entries *plan, double *column_top, double *unscale, double *sums);
void damped_slopes(Entries *plan, double *column_top, double *unscale, double *damping, double *slope);
