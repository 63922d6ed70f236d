// Vectors of one width, in GCC's and Clang's portable types.
#pragma once

#include <type_traits>
#include <utility>

#include "program.h"

// Everything is inlined into the functions of instructions.h, and so takes on their instruction set.
#define JAXBSW_LAMBDA __attribute__((always_inline))
#define JAXBSW_INLINE inline JAXBSW_LAMBDA
#define JAXBSW_UNROLLED _Pragma("GCC unroll 16")

#if defined(__clang__)
#define JAXBSW_SHUFFLE(a, b, ...) __builtin_shufflevector(a, b, __VA_ARGS__)
#else
#define JAXBSW_SHUFFLE(a, b, ...) __builtin_shuffle(a, b, Lanes{__VA_ARGS__})
#endif

// GCC loads a vector again for each use, and knows no `valign` for a shift across two. Clang needs no help.
#if defined(__x86_64__) && !defined(__clang__)
#define JAXBSW_HINTS 1
#endif

namespace jaxbsw {

// Rows that lie `pitch` entries apart.
template <typename T>
struct Rows {
  T* data;
  Index pitch;

  Rows operator+(Index more) const { return {data + more, pitch}; }
};

// Call visit(r, the entry of row r). Hiding the pointer keeps the compiler from hoisting an address for every row and
// tap, which would not fit the registers.
template <int Count, typename T, typename Visit>
JAXBSW_INLINE void EachRow(Rows<T> rows, Visit visit) {
  JAXBSW_UNROLLED for (int r = 0; r < Count; ++r, rows.data += rows.pitch) {
    asm("" : "+r"(rows.data));
    visit(r, rows.data);
  }
}

template <typename T, int Bytes>
struct Vectors {
  typedef T Vector __attribute__((vector_size(Bytes)));
  typedef std::conditional_t<sizeof(T) == 4, std::int32_t, std::int64_t> Lane;
  typedef Lane Lanes __attribute__((vector_size(Bytes)));
  // Clang 14 to 16 drop an `aligned` attribute from a typedef in a template, but honour a packed struct.
  struct __attribute__((packed, may_alias)) Unaligned {
    Vector entries;
  };

  static constexpr Index kLanes = Bytes / sizeof(T);
  using Order = std::make_index_sequence<kLanes>;

  static JAXBSW_INLINE Vector Load(const T* place) { return reinterpret_cast<const Unaligned*>(place)->entries; }

  static JAXBSW_INLINE void Store(T* place, const Vector& vector) {
    reinterpret_cast<Unaligned*>(place)->entries = vector;
  }

  // A load that is used more than once.
  static JAXBSW_INLINE Vector Hold(const T* place) {
    Vector vector = Load(place);
#if JAXBSW_HINTS
    asm("" : "+v"(vector));
#endif
    return vector;
  }

  static JAXBSW_INLINE void Copy(const T* from, T* to, Index count) {
    if (count < kLanes) {
      for (Index k = 0; k < count; ++k) const_cast<volatile T*>(to)[k] = from[k];  // no call of memcpy for so few
      return;
    }
    for (Index k = 0; k < count - kLanes; k += kLanes) Store(to + k, Load(from + k));
    Store(to + count - kLanes, Load(from + count - kLanes));
  }

  // These three take `a` and `b` as one run of entries. This one is for AVX-512 only.
  template <int Count, std::size_t... I>
  static JAXBSW_INLINE Vector Shifted(const Vector& a, const Vector& b, std::index_sequence<I...>) {
    if constexpr (Count == 0) return a;
#if JAXBSW_HINTS
    Vector shifted;
    asm("valignd %3, %1, %2, %0" : "=v"(shifted) : "v"(a), "v"(b), "i"(Count * sizeof(T) / 4));
    return shifted;
#else
    return JAXBSW_SHUFFLE(a, b, (I + Count)...);
#endif
  }

  template <int Parity, std::size_t... I>
  static JAXBSW_INLINE Vector EveryOther(const Vector& a, const Vector& b, std::index_sequence<I...>) {
#if JAXBSW_HINTS
    if constexpr (Bytes == 32 && sizeof(T) == 4) {
      // Pick within the halves, and then put the pairs in order. GCC's own choice takes twice as long on AMD's CPUs.
      Vector picked = JAXBSW_SHUFFLE(a, b, (I / 4 * 4 + I % 2 * 2 + I / 2 % 2 * kLanes + Parity)...);
      asm("vpermpd $0xd8, %0, %0" : "+x"(picked));
      return picked;
    }
#endif
    return JAXBSW_SHUFFLE(a, b, (2 * I + Parity)...);
  }

  template <int Half, std::size_t... I>
  static JAXBSW_INLINE Vector Interleaved(const Vector& a, const Vector& b, std::index_sequence<I...>) {
    return JAXBSW_SHUFFLE(a, b, (I / 2 + I % 2 * kLanes + Half * kLanes / 2)...);
  }
};

}  // namespace jaxbsw
