/* Many small symmetric systems, one per lane. See solver/cholesky.py for the contract. */

#define LARGEST 32

void solve(Int n, Int k, Int count, const double *matrix, Int matrix_stride,
           const double *diagonal, const double *rhs, double *out, Int threads) {
#pragma omp parallel for schedule(static) num_threads(threads) if (count * n * k > 8192)
    for (Int at = 0; at < count; at += W) {
        Int left = count - at;
        V scale[LARGEST], inverse[LARGEST], x[LARGEST], unit[LARGEST][LARGEST], row[LARGEST];
        for (Int i = 0; i < n; i++) {
            V d = load(diagonal + i * count + at, left);
            scale[i] = keep(d != 0.0, 1.0 / v_sqrt(d));
        }
        /* L D L' of the matrix scaled to a unit diagonal. */
        for (Int i = 0; i < n; i++) {
            V pivot = all(1);
            for (Int j = 0; j < i; j++) {
                V a = load(matrix + i * matrix_stride + j * count + at, left) * scale[i] * scale[j];
                for (Int m = 0; m < j; m++) a = madd(-row[m], unit[j][m], a);
                row[j] = a;
                unit[i][j] = a * inverse[j];
                pivot = madd(-a, unit[i][j], pivot);
            }
            inverse[i] = pick(pivot > 0.0, 1.0 / pivot, all(NAN));
        }
        for (Int c = 0; c < k; c++) {
            for (Int i = 0; i < n; i++) {
                V a = load(rhs + (i * k + c) * count + at, left) * scale[i];
                for (Int j = 0; j < i; j++) a = madd(-unit[i][j], x[j], a);
                x[i] = a;
            }
            for (Int i = n - 1; i >= 0; i--) {
                V a = x[i] * inverse[i];
                for (Int j = i + 1; j < n; j++) a = madd(-unit[j][i], x[j], a);
                x[i] = a;
                store(out + (i * k + c) * count + at, a * scale[i], left);
            }
        }
    }
}
