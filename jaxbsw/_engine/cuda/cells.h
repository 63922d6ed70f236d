// What the kernels of source.py call. `real` is defined before this. NVRTC has no standard headers, so it includes
// none.
#define JAXBSW_INLINE __device__ __forceinline__

// Positions in a series are `int`. Whatever counts series is this.
using Index = long long;

// The most entries that one aligned access takes of a cell of k, in rows of n that begin at a multiple of 16 bytes.
constexpr __device__ int Width(int k, int n) { return n % k || k * sizeof(real) > 16 ? Width(k / 2, n) : k; }

JAXBSW_INLINE bool Inside(int position, int size) { return unsigned(position) < unsigned(size); }

JAXBSW_INLINE real Kept(int position, int size, real value) { return Inside(position, size) ? value : 0; }

JAXBSW_INLINE real Weight(const real* tap, int row, int rows) { return Inside(row, rows) ? tap[row] : 0; }

template <int K>
struct alignas(Width(K, K) * sizeof(real)) Cell {
  real at[K];
};

// From a row of N entries, with zeros beyond its ends.
template <int K, int N>
JAXBSW_INLINE Cell<K> Load(const real* row, int cell, bool wanted) {
  constexpr int kWidth = Width(K, N);
  Cell<K> own;
#pragma unroll
  for (int k = 0; k < K; k += kWidth) {
    Cell<kWidth> part{};
    if (wanted && Inside(cell * K + k, N)) part = *reinterpret_cast<const Cell<kWidth>*>(row + cell * K + k);
#pragma unroll
    for (int i = 0; i < kWidth; ++i) own.at[k + i] = part.at[i];
  }
  return own;
}

template <int K, int N>
JAXBSW_INLINE void Store(real* row, int cell, bool wanted, const Cell<K>& own) {
  constexpr int kWidth = Width(K, N);
#pragma unroll
  for (int k = 0; k < K; k += kWidth) {
    Cell<kWidth> part;
#pragma unroll
    for (int i = 0; i < kWidth; ++i) part.at[i] = own.at[k + i];
    if (wanted && Inside(cell * K + k, N)) *reinterpret_cast<Cell<kWidth>*>(row + cell * K + k) = part;
  }
}
