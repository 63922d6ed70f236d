// A transform as a list of passes over arrays, and the checks that keep it inside them. program.py writes it.
#pragma once

#include <cstdint>
#include <cstdlib>
#include <vector>

namespace jaxbsw {

using Index = std::int64_t;

// Weights are laid out [block][tap][lane], with this many bytes of lanes, whatever the width of the vectors.
constexpr Index kBlockBytes = 64;

enum Kind { kLoad, kSum, kStore };

struct Tap {
  Index local, offset;
  Index run;  // the taps from this one on that read neighbouring positions of one array
};

// A pass works tile by tile on short local arrays. At position k:
//   load   local[k] = array[k + offset], or with a `second`, the two take the entries from 2 k + offset on
//   store  the other way round
//   sum    local[k] = second[k + offset] + the sum over the taps of weight[k] * tap.local[k + tap.offset]
// Entries of the array, or rows of the sum, outside low .. high - 1 are zero. `second` is -1 if there is none.
// Later steps need the result so far `behind` and `beyond` the tile, or `before` and `after` it in whole blocks.
struct Step {
  Index kind, local, second, array, offset, low, high, behind, beyond, weights, before, after;
  std::vector<Tap> taps;
};

struct Pass {
  Index length, tile, margin, locals;
  std::vector<Step> steps;
};

// Arrays are numbered: the inputs, the outputs, and then those for scratch.
struct Program {
  std::vector<Index> sizes;
  std::vector<Pass> passes;
};

inline Index RoundUp(Index count, Index unit) { return (count + unit - 1) / unit * unit; }

class Reader {
 public:
  Reader(const std::int32_t* words, Index count) : next_(words), end_(words + count) {}

  // `sizes` are the lengths of the inputs and the outputs. It returns false if any access would leave a buffer.
  bool Read(std::vector<Index> sizes, Index inputs, Index weights, Index lanes, Program& program) {
    const Index given = sizes.size();
    Require(Take() == inputs && Take() == given);
    for (Index i = 0; i < given; ++i) Require(Take() == sizes[i]);
    for (Index i = Take(0, 64); i > 0; --i) sizes.push_back(Take(0, kLargest));
    program.sizes = std::move(sizes);
    std::vector<bool> written(program.sizes.size());
    for (Index i = 0; i < inputs; ++i) written[i] = true;
    program.passes.resize(Take(1, 256));
    for (Pass& pass : program.passes) {
      pass = {Take(1, kLargest), Take(lanes, kLargest), Take(0, kLargest), Take(1, 64), {}};
      Require(pass.tile % lanes == 0 && pass.margin % lanes == 0);
      pass.steps.resize(Take(1, 64));
      for (Step& step : pass.steps) {
        ReadStep(pass, weights, lanes, step);
        if (step.kind == kSum) continue;
        if (!Require(step.array >= 0 && step.array < Index(written.size()))) return false;
        const Index size = program.sizes[step.array], stride = step.second < 0 ? 1 : 2;
        Require(step.high <= size && written[step.array] == (step.kind == kLoad));
        if (step.kind == kStore) Require(step.offset <= 0 && stride * pass.length + step.offset >= size);
      }
      if (!ok_) return false;
      for (const Step& step : pass.steps) {
        if (step.kind == kStore) written[step.array] = true;
      }
    }
    for (bool done : written) Require(done);
    return ok_ && next_ == end_;
  }

 private:
  static constexpr Index kLargest = INT32_MAX;

  void ReadStep(const Pass& pass, Index weights, Index lanes, Step& step) {
    const Index last = pass.locals - 1;
    step = {Take(kLoad, kStore),
            Take(0, last),
            Take(-1, last),
            Take(),
            Take(),
            Take(0, kLargest),
            Take(0, kLargest),
            Take(0, pass.margin),
            Take(0, pass.margin),
            Take(0, kLargest),
            0,
            0,
            {}};
    step.before = RoundUp(step.behind, lanes);
    step.after = RoundUp(step.beyond, lanes);
    Require(step.low <= step.high && (step.kind != kStore || step.behind + step.beyond == 0));
    step.taps.resize(Take(0, 4096));
    for (Tap& tap : step.taps) tap = {Take(0, last), Take(step.before - pass.margin, pass.margin - step.after), 1};
    for (Index i = Index(step.taps.size()) - 2; i >= 0; --i) {
      const Tap& next = step.taps[i + 1];
      if (next.local == step.taps[i].local && next.offset == step.taps[i].offset + 1) step.taps[i].run += next.run;
    }
    if (step.kind != kSum) return;
    Require(step.low == 0 && step.offset >= step.before - pass.margin && step.offset <= pass.margin - step.after);
    Require(step.weights * lanes + RoundUp(step.high, lanes) * Index(step.taps.size()) <= weights);
  }

  bool Require(bool condition) { return ok_ = ok_ && condition; }

  Index Take(Index low = -kLargest, Index high = kLargest) {
    if (!Require(next_ < end_ && *next_ >= low && *next_ <= high)) return low;
    return *next_++;
  }

  const std::int32_t *next_, *end_;
  bool ok_ = true;
};

}  // namespace jaxbsw
