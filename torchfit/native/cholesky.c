/* Many small symmetric systems, with the systems as the last axis of every array. */

void solve(Int n, Int k, Int count, const double *matrix, Int matrix_stride,
           const double *diagonal, const double *rhs, double *out, Int threads) {
#pragma omp parallel for schedule(static) num_threads(threads) if (count * n * k > 8192)
    for (Int at = 0; at < count; at += W) {
        const Int left = count - at;
        Factor f;
        V x[LARGEST];
        for (Int i = 0; i < n; i++) {
            f.scale[i] = load(diagonal + i * count + at, left);
            for (Int j = 0; j < i; j++) f.unit[i][j] = load(matrix + i * matrix_stride + j * count + at, left);
        }
        factorise(&f, n);
        for (Int c = 0; c < k; c++) {
            for (Int i = 0; i < n; i++) x[i] = load(rhs + (i * k + c) * count + at, left);
            substitute(&f, n, x);
            for (Int i = 0; i < n; i++) store(out + (i * k + c) * count + at, x[i], left);
        }
    }
}
