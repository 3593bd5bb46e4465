// What every generated kernel may call. NVRTC compiles it with no header, and a host as C++.
typedef signed char i8;
typedef short i16;
typedef int i32;
typedef long long i64;
typedef unsigned char u8;
typedef unsigned short u16;
typedef unsigned int u32;
typedef unsigned long long u64;

#ifdef __CUDACC__
#define HELPER static __device__ __forceinline__
#define ROLLED _Pragma("unroll 1")
#else
#include <math.h>
#include <string.h>
#define HELPER static inline
#define ROLLED

// CUDA has this, and C does not: Winitzki's (2008) estimate, then Halley's method.
template <class T> HELPER T erfinv(T given) {
  const double y = fabs(given);
  if (!(y < 1)) return y == 1 ? given * INFINITY : NAN;
  const double logged = log1p(-y * y), middle = 2 / (M_PI * 0.147) + logged / 2;
  double x = y < 1e-3 ? y * sqrt(M_PI) / 2 : sqrt(sqrt(middle * middle - logged / 0.147) - middle);
  for (int turn = 0; turn < 3; turn++) {
    const double miss = y < 0.5 ? erf(x) - y : (1 - y) - erfc(x);
    x -= miss / (M_2_SQRTPI * exp(-x * x) + x * miss);
  }
  return copysign(x, (double)given);
}
#endif

template <class To, class From> HELPER To bits_as(From x) {
  To y;
  memcpy(&y, &x, sizeof y);
  return y;
}

// XLA takes a subnormal number for zero on a CPU, and a density that dies out passes through them.
template <class T> HELPER T flushed(T x) {
  return fabs(x) < (T)(sizeof x == 8 ? 0x1p-1022 : 0x1p-126) ? 0 * x : x;
}

template <class T> HELPER T clamped(T low, T x, T high) {
  x = low > x || low != low ? low : x;
  return high < x || high != high ? high : x;
}

template <class T> HELPER T quotient(T a, T b) {
  return b == 0 ? (T)-1 : (T)-1 < 0 && b == (T)-1 ? (T)(0 - (u64)a) : (T)(a / b);
}

template <class T> HELPER T leftover(T a, T b) {
  return b == 0 ? a : (T)-1 < 0 && b == (T)-1 ? (T)0 : (T)(a % b);
}

// A float's place in the total order, in which -0 comes before 0, and NaN lies beyond infinity.
HELPER i64 rank(double x) {
  const i64 bits = bits_as<i64>(x);
  return bits < 0 ? bits ^ 0x7FFFFFFFFFFFFFFFLL : bits;
}

// The order of a sort, in which NaN comes last.
template <class T> HELPER bool before(T a, T b) { return a < b || (b != b && a == a); }

// Threefry 2x32 with 20 rounds (Salmon et al. 2011). Each pair of words is packed into one.
HELPER u64 threefry(u64 key, u64 counter) {
  const u32 high = key >> 32, low = key, schedule[] = {high, low, high ^ low ^ 0x1BD11BDAu};
  const int rotations[] = {13, 15, 26, 6, 17, 29, 16, 24};
  u32 a = (u32)(counter >> 32) + high, b = (u32)counter + low;
#pragma unroll
  for (int round = 0; round < 20; round++) {
    const int bits = rotations[round % 8], group = round / 4 + 1;
    a += b;
    b = a ^ (b << bits | b >> (32 - bits));
    if (round % 4 == 3) {
      a += schedule[group % 3];
      b += schedule[(group + 1) % 3] + group;
    }
  }
  return (u64)a << 32 | b;
}
