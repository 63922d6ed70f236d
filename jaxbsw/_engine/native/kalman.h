// The messages of the smoothing spline, as _denoising/smoothing/kalman.py defines them, for one site at a time.
#pragma once

#include <cmath>

#include "batch.h"

namespace jaxbsw {

// The arrays are those of the model. Then come the evidence and, if it is wanted, the state and the smoothing score.
inline bool KalmanFits(const Call& call) {
  const auto& arrays = call.arrays;
  if (arrays.size() != 8 && arrays.size() != 9) return false;
  const Index size = arrays[0].columns();
  for (Index i = 0; i < 6; ++i) {
    if (!arrays[i].is(1, size)) return false;
  }
  return arrays[6].is(1, 1) && arrays[7].is(1, 2) && (arrays.size() == 8 || arrays[8].is(12, size));
}

template <typename T, int Bytes>
struct Kalman {
  struct Message {
    T level, slope, ll, ls, ss, det;
  };

  static JAXBSW_INLINE Message Given(const Message& own, const Message& other, T sign) {
    const T level = own.ll * other.ll, cross = own.ls * other.ls, slope = own.ss * other.ss;
    const T scale = 1 / (1 + level + 2 * cross + slope + own.det * other.det), det = own.det * scale;
    const T ll = own.ll * scale + det * other.ss, ls = own.ls * scale - det * other.ls;
    const T ss = own.ss * scale + det * other.ll;
    const T a = (1 + cross + slope) * scale, b = (own.ll * other.ls + own.ls * other.ss) * -scale;
    const T d = (1 + cross + level) * scale, c = (own.ls * other.ll + own.ss * other.ls) * -scale;
    return {a * own.level + b * own.slope + sign * (ll * other.level + ls * other.slope),
            c * own.level + d * own.slope + sign * (ls * other.level + ss * other.slope),
            ll,
            ls,
            ss,
            det};
  }

  // Both ways across a gap have a matrix of determinant 1.
  static JAXBSW_INLINE Message Plus(const Message& own, const Message& other) {
    const T mixed = std::abs(own.ll * other.ss + own.ss * other.ll - 2 * own.ls * other.ls);
    return {own.level + other.level, own.slope + other.slope, own.ll + other.ll,
            own.ls + other.ls,       own.ss + other.ss,       own.det + other.det + mixed};
  }

  struct Link {
    T gap;
    Message made, seen;

    JAXBSW_INLINE Message Forwards(const Message& state) const {
      const Message m = Given(state, seen, 1);
      const T ls = m.ls + gap * m.ss;
      return Plus({m.level + gap * m.slope, m.slope, m.ll + gap * m.ls + ls * gap, ls, m.ss, m.det}, made);
    }

    JAXBSW_INLINE Message Backwards(const Message& information) const {
      const Message m = Given(information, made, -1);
      const T ls = m.ll * gap + m.ls;
      return Plus({m.level, gap * m.level + m.slope, m.ll, ls, ls * gap + (gap * m.ls + m.ss), m.det}, seen);
    }
  };

  struct Model {
    const T *values, *weights, *leads, *gaps, *process_variances, *jumps;

    JAXBSW_INLINE Link At(Index i) const {
      const T h = gaps[i], q = process_variances[i] * h, w = weights[i], lead = leads[i];
      return {h,
              {0, 0, q * h * h / 3 + jumps[i], q * h / 2, q, q * (q * h * h / 12 + jumps[i])},
              {w * values[i], w * values[i] * lead, w, w * lead, w * lead * lead, 0}};
    }
  };

  static JAXBSW_INLINE void Write(const Matrix<T>& to, Index row, Index i, const Message& m) {
    for (T part : {m.level, m.slope, m.ll, m.ls, m.ss, m.det}) to[row++][i] = part;
  }

  static JAXBSW_INLINE void Run(const Share& share) {
    const Call& call = share.call;
    const Index size = call.arrays[0].columns();
    const bool smooths = call.arrays.size() == 9;
    std::vector<Message> predictions(smooths ? size : 0);
    for (Index entry = share.first; entry < share.stop; ++entry) {
      const auto row = [&](Index array) { return call.At<T>(array, entry).data; };
      const Model model{row(0), row(1), row(2), row(3), row(4), row(5)};
      const T vague = *row(6);
      Message state{0, 0, vague, 0, vague, vague * vague};
      double misfit = 0, complexity = 0;
      for (Index i = 0; i < size; ++i) {
        const T lead = model.leads[i], miss = model.values[i] - state.level - lead * state.slope;
        const T variance_ratio = model.weights[i] * (state.ll + lead * (2 * state.ls + lead * state.ss));
        misfit += model.weights[i] * (miss * miss) / (1 + variance_ratio), complexity += std::log1p(variance_ratio);
        if (smooths) predictions[i] = state;
        state = model.At(i).Forwards(state);
      }
      row(7)[0] = misfit, row(7)[1] = complexity;
      if (!smooths) continue;
      const Matrix<T> found = call.At<T>(8, entry);
      Message later{};
      for (Index i = size - 1; i >= 0; --i) {
        const Message earlier = model.At(i).Backwards(later);
        Write(found, 0, i, Given(predictions[i], earlier, 1));
        Write(found, 6, i, Given(later, i + 1 < size ? predictions[i + 1] : state, -1));
        later = earlier;
      }
    }
  }
};

}  // namespace jaxbsw
