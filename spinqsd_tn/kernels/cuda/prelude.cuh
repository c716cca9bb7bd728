// What every fused kernel begins with. R, THREADS, BLOCKS, NUMBERS, SLOTS and FIRST_ARGUMENT come
// before. Threads meet only at barriers, so that the same text can be checked on a CPU.

#define INLINE __device__ __forceinline__

struct alignas(2 * sizeof(R)) C {
  R re, im;
};

INLINE C operator+(C a, C b) { return {a.re + b.re, a.im + b.im}; }
INLINE C operator+(C a, R b) { return {a.re + b, a.im}; }
INLINE C operator+(R a, C b) { return b + a; }
INLINE C operator-(C a) { return {-a.re, -a.im}; }
INLINE C operator-(C a, C b) { return a + -b; }
INLINE C operator-(C a, R b) { return a + -b; }
INLINE C operator-(R a, C b) { return a + -b; }
INLINE C operator*(C a, C b) { return {a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re}; }
INLINE C operator*(C a, R b) { return {a.re * b, a.im * b}; }
INLINE C operator*(R a, C b) { return b * a; }
INLINE C conj(C a) { return {a.re, -a.im}; }
INLINE C operator/(C a, R b) { return a * (1 / b); }
INLINE C operator/(C a, C b) { return a * conj(b) / (b.re * b.re + b.im * b.im); }
INLINE C operator/(R a, C b) { return a * conj(b) / (b.re * b.re + b.im * b.im); }
INLINE C as_complex(C a) { return a; }
INLINE C as_complex(R a) { return {a, 0}; }

// A NaN in either is kept.
INLINE R larger(R a, R b) { return a < b || b != b ? b : a; }
INLINE R smaller(R a, R b) { return a > b || b != b ? b : a; }
INLINE R finite_part(R a) { return isfinite(a) ? a : 0; }

// sum += a b, in an order that takes fused instructions alone.
INLINE void add_product(R& sum, R a, R b) { sum += a * b; }
INLINE void add_product(C& sum, R a, R b) { sum.re += a * b; }
INLINE void add_product(C& sum, R a, C b) { sum.re += a * b.re, sum.im += a * b.im; }
INLINE void add_product(C& sum, C a, R b) { add_product(sum, b, a); }
INLINE void add_product(C& sum, C a, C b) {
  add_product(sum, a.re, b);
  sum.re -= a.im * b.im, sum.im += a.im * b.re;
}

template <class S, class A, class B, unsigned M, unsigned N>
INLINE void add_outer(S (&sums)[M][N], const A (&a)[M], const B (&b)[N]) {
#pragma unroll
  for (unsigned i = 0; i < M; ++i)
#pragma unroll
    for (unsigned j = 0; j < N; ++j) add_product(sums[i][j], a[i], b[j]);
}

// Householder's QR of an M × N matrix, with LAPACK's signs. G threads share a column, and keep it
// in their registers: thread (g, j) has the rows g, g + G, … of column j. The rows of q are PITCH
// apart, and until the end q holds the reflectors, unscaled. `work` has (2 G + 3) N entries.
template <unsigned M, unsigned N, unsigned G, unsigned PITCH, class Entry>
INLINE void householder(unsigned t, Entry entry, C* q, C* r, C* work) {
  constexpr unsigned ROWS = (M + G - 1) / G;
  constexpr int UNROLL = ROWS <= 32 ? ROWS : 1;
  // Below this, a square has lost digits. The matrices here have norms near 1.
  constexpr R NEGLIGIBLE = sizeof(R) == 8 ? 0x1p-960 : 0x1p-93;
  const unsigned j = t % N, g = t / N;
  const bool active = g < G;
  C *const top = work + 2 * G * N, *const taus = top + N, *const inverses = taus + N;
  C x[ROWS];
  auto each_row = [&](auto visit) {
#pragma unroll UNROLL
    for (unsigned n = 0; n < ROWS; ++n)
      if (M % G == 0 || g + n * G < M) visit(g + n * G, x[n]);
  };
  auto share_overlap = [&](unsigned k, C* parts) {
    C sum = {};
    each_row([&](unsigned i, C& value) { add_product(sum, conj(q[i * PITCH + k]), value); });
    parts[g * N + j] = sum;
  };
  auto total = [&](const C* parts) {
    C sum = parts[0];
#pragma unroll
    for (unsigned n = 1; n < G; ++n) sum = sum + parts[n * N];
    return sum;
  };
  auto add_reflector = [&](unsigned k, C factor) {
    each_row([&](unsigned i, C& value) { add_product(value, q[i * PITCH + k], factor); });
  };

  if (active) each_row([&](unsigned i, C& value) { value = entry(i, j); });
#pragma unroll 1
  for (unsigned k = 0; k < N; ++k) {
    if (active && j == k) each_row([&](unsigned i, C& value) { q[i * PITCH + k] = i > k ? value : C{}; });
    __syncthreads();  // the reflector is known
    if (active && j >= k) {
      share_overlap(k, work);
      each_row([&](unsigned i, C& value) { if (i == k) top[j] = value; });
    }
    __syncthreads();  // its overlaps are known
    C above = {};
    if (active && j >= k) {
      const C alpha = top[k];
      const R others = total(work + k).re + alpha.im * alpha.im;
      const bool idle = others < NEGLIGIBLE;
      // Two inverse roots take less time, and fewer registers, than a root and two divisions.
      const R square = others + alpha.re * alpha.re, over_beta = (alpha.re < 0 ? 1 : -1) * rsqrt(square);
      const R beta = idle ? alpha.re : square * over_beta;
      const C gap = alpha - beta;
      const R over_gap = rsqrt(gap.re * gap.re + gap.im * gap.im);
      const C inverse = idle ? C{} : conj(gap) * over_gap * over_gap;
      const C tau = idle ? C{} : -gap * over_beta;
      const C step = conj(tau) * (top[j] + conj(inverse) * total(work + j));
      add_reflector(k, -step * inverse);
      above = j == k ? as_complex(beta) : top[j] - step;
      if (t == k) taus[k] = tau, inverses[k] = inverse;
    }
    if (g == 0) r[k * N + j] = above;
  }

  // Q is the product of the reflectors, applied to the identity from the last on.
  each_row([&](unsigned, C& value) { value = {}; });
#pragma unroll 1
  for (unsigned k = N; k-- > 0;) {
    C* const parts = work + (N - k) % 2 * G * N;  // two in turn, which spares a barrier
    if (active && j >= k) share_overlap(k, parts);
    __syncthreads();  // the overlaps with Q are known
    if (active && j >= k) {
      const R unit = j == k;
      const C step = taus[k] * (unit + conj(inverses[k]) * total(parts + j));
      add_reflector(k, -step * inverses[k]);
      each_row([&](unsigned i, C& value) { if (i == k) value = unit - step; });
    }
  }
  __syncthreads();  // the reflectors are no longer read
  if (active) each_row([&](unsigned i, C& value) { q[i * PITCH + j] = value; });
}

struct Call {
  const long long* chosen;  // the trajectory of each row of the results, if they are not all in turn
  long long rows;
  double numbers[2 * NUMBERS + 2];
  char* memory[SLOTS];  // the operations, the constants, scratch, the results and the arguments
};

// An operand in device memory, from its slot, the bytes between its copies, and its offset.
INLINE char* on_device(const Call& call, const int* words, unsigned row, unsigned trajectory) {
  const unsigned slot = words[0], scratch = 2;
  const unsigned copy = slot == scratch ? blockIdx.x : slot < FIRST_ARGUMENT ? row : trajectory;
  return call.memory[slot] + (unsigned long long)copy * (unsigned)words[1] + words[2];
}
