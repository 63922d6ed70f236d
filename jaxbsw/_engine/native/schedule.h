// Turn a program into the steps for one tile. All that concerns ends and bounds is settled here, once for the whole
// batch, so that the loops of engine.h test nothing.
//
// A tile owns an equal share of the positions of every output. A sum is worked out wherever the tile owns it or a later
// sum needs it, in blocks of two vectors. It reads inputs and writes outputs where they are. Only blocks that would
// cross an end go through *slots*: local arrays that also hold the results which later sums read.
#pragma once

#include <algorithm>
#include <array>
#include <utility>

#include "program.h"

namespace jaxbsw {

// To a multiple of `unit`, which is a power of two.
inline Index Floor(Index count, Index unit) { return count & -unit; }
inline Index Ceiling(Index count, Index unit) { return Floor(count + unit - 1, unit); }

// The positions low .. high - 1.
struct Range {
  Index low = 0, high = 0;

  Index size() const { return high - low; }
  bool empty() const { return high <= low; }
  bool holds(Range other) const { return low <= other.low && other.high <= high; }
  Range within(Range other) const { return {std::max(low, other.low), std::min(high, other.high)}; }
  Range joined(Range other) const {
    if (empty() || other.empty()) return empty() ? other : *this;
    return {std::min(low, other.low), std::max(high, other.high)};
  }
};

// An entry in the first row of an array. The arrays are the program's buffers, and then the slots.
struct Place {
  Index array = -1, entry = 0;
  Place operator+(Index more) const { return {array, entry + more}; }
};

// How a term reads its signal for position k, if tap t is the t-th that it meets:
//   plain, mask    entry k + spacing t
//   down           entry 2 k + t
//   up             entry k / 2 + (t + lead) / 2, for the odd k and the even k in turn
//   entries        as plain, and even entries as down, for one tap without weights
enum Form { kPlain, kMask, kDown, kUp, kEntries, kEvenEntries };

// Where a reading finds its weights, which are ones if there is no `buffer`. Each tap has `size` of them, of which
// position 0 meets the `first`. Those of a `transposed` band go with the signal's entries, and its last tap comes
// first.
struct Weights {
  Index buffer, size, first, sign;
  bool transposed;
};

struct Reading {
  Form form;
  Place from;
  Index taps, spacing, lead;
  Weights weights;
};

// clear      `count` entries at `to`
// copy       `count` entries of `from` there
// sum        `count` blocks of the `readings` go to `to`, and perhaps `also` to another place
// gradient   for `count` blocks, `from` times each tap of one reading is added to a total
// The weights of a sum, or the total, are `packed` from there on, and those of a block lie `each` after the last's.
enum Action { kClear, kCopy, kSum, kGradient };

struct Step {
  Action action;
  Index count;
  Place to, from = {}, also = {};
  Range readings = {};
  Index packed = 0, each = 0;
};

// A gradient, which is summed over the rows where it is `packed`, and then goes to its `buffer`.
struct Total {
  Index buffer, taps, packed;
  Range owned;
};

class Schedule {
 public:
  std::vector<Step> steps;
  std::vector<Reading> readings;
  std::vector<Total> totals;
  // The entries of all that is packed, the slots, and the entries in each row of a slot.
  Index packed, slots, pitch;

  // Unless they are `reused` for more rows, the weights of all blocks are packed in one place.
  Schedule(const Program& program, Index buffers, Index lanes, bool reused)
      : variables_(program.variables),
        inputs_(program.inputs),
        buffers_(buffers),
        lanes_(lanes),
        block_(2 * lanes),
        reused_(reused) {}

  void Prepare(Index tile, Index tiles) {
    steps.clear(), readings.clear(), totals.clear(), free_.clear();
    packed = slots = pitch = 0;
    FindRanges(tile, tiles);
    for (Index target = inputs_; target < Index(variables_.size()); ++target) {
      variables_[target].taps ? AddGradient(target) : AddSum(target);
      for (Index factor = inputs_; factor < target; ++factor) {
        if (variables_[factor].last_reader == target) Release(states_[factor].place);
      }
    }
    // An odd number of cache lines keeps the rows off each other's sets.
    pitch = Ceiling(pitch, 32) + 16;
  }

 private:
  // What the tile owns of a variable, what it needs, the blocks that give that, and all that blocks read of it, also
  // for lanes that nothing needs. `place` is its position 0.
  struct State {
    Range owned, needed, blocks, read;
    Place place;
  };

  Range Whole(Index variable) const { return {0, variables_[variable].size}; }

  // The entries of its `factor` that a term reads for these positions of its result.
  static Range Reach(const Term& term, Index factor, Range range) {
    if (range.empty()) return {};
    const Index span = term.spacing * (term.taps - 1);
    if (factor == term.columns) {
      return {term.stride * range.low + term.start, term.stride * range.high + term.start + span};
    }
    if (term.weights == kResult) return range;
    const Index low = range.low - term.start - span, high = range.high - term.start;
    return term.stride == 1 ? Range{low, high} : Range{Ceiling(low, 2) / 2, Ceiling(high, 2) / 2};
  }

  void FindRanges(Index tile, Index tiles) {
    states_.assign(variables_.size(), State{});
    for (Index target = variables_.size() - 1; target >= 0; --target) {
      const Variable& variable = variables_[target];
      State& state = states_[target];
      if (target < inputs_) {
        state.place = {variable.buffer, 0};
        continue;
      }
      if (variable.buffer >= 0) {
        const auto border = [&](Index i) { return Ceiling(variable.size * i / tiles, block_); };
        state.owned = Range{border(tile), border(tile + 1)}.within(Whole(target));
      }
      const Range wanted = state.needed.within(Whole(target)).joined(state.owned);
      if (wanted.empty()) continue;
      // Aligned blocks suit the borders of an output. Any other sum can begin where it is needed.
      const Index low = Floor(wanted.low, variable.buffer >= 0 ? block_ : 2);
      state.blocks = {low, low + Ceiling(wanted.high - low, block_)};
      for (const Term& term : variable.terms) {
        for (Index factor : {term.rows, term.columns}) {
          if (factor < 0) continue;
          states_[factor].needed = states_[factor].needed.joined(Reach(term, factor, wanted));
          states_[factor].read = states_[factor].read.joined(Reach(term, factor, state.blocks));
        }
      }
    }
  }

  // A slot for `range` and a vector more on each side, in which position `aligned` begins a vector.
  Place TakeSlot(Range range, Index aligned) {
    const Index first = aligned - Ceiling(aligned - range.low, lanes_) - lanes_;
    pitch = std::max(pitch, range.high + lanes_ - first);
    if (free_.empty()) return {buffers_ + slots++, -first};
    const Index array = free_.back();
    free_.pop_back();
    return {array, -first};
  }

  void Release(Place place) {
    if (place.array >= buffers_) free_.push_back(place.array);
  }

  // Zeros in a slot for those of `range` that lie beyond the ends of a variable. They may go on for a vector more.
  void ClearBeyond(Index variable, Place place, Range range) {
    if (range.empty()) return;
    const Range before{range.low, std::min<Index>(range.high, 0)};
    const Range after{std::max(range.low, variables_[variable].size), range.high};
    if (!before.empty()) {
      const Index count = Ceiling(before.size(), lanes_);
      steps.push_back({kClear, count, place + (before.high - count)});
    }
    if (!after.empty()) steps.push_back({kClear, Ceiling(after.size(), lanes_), place + after.low});
  }

  void Copy(Place from, Place to, Range range) {
    if (!range.empty()) steps.push_back({kCopy, range.size(), to + range.low, from + range.low});
  }

  // Where to read `range` of a variable: where it is, or for the end of an input, in a copy with zeros beyond it.
  Place Source(Index variable, Range range) {
    if (variable >= inputs_ || Whole(variable).holds(range)) return states_[variable].place + range.low;
    const Place place = TakeSlot(range, range.low);
    borrowed_.push_back(place);
    ClearBeyond(variable, place, range);
    Copy(states_[variable].place, place, range.within(Whole(variable)));
    return place + range.low;
  }

  void Finish(const Step& step) {
    steps.push_back(step);
    for (Place place : borrowed_) Release(place);
    borrowed_.clear();
  }

  static Form FormOf(const Term& term) {
    if (term.columns == kResult && term.stride == 2) return kUp;
    if (term.weights == kOnes && term.sign > 0) return term.stride == 1 ? kEntries : kEvenEntries;
    return term.stride == 2 ? kDown : term.masks ? kMask : kPlain;
  }

  // For these positions of `target`. It returns the entries that its weights take in each block.
  Index AddReading(Index target, const Term& term, Range range) {
    const bool transposed = term.columns == kResult;
    const Index factor = transposed ? term.rows : term.columns;
    const Range reach = Reach(term, factor, range);
    const Index buffer = term.weights < 0 ? -1 : variables_[term.weights].buffer;
    const Index size = variables_[transposed ? factor : target].size;
    const Weights weights{buffer, size, transposed ? reach.low : range.low, term.sign, transposed};
    const Form form = FormOf(term);
    readings.push_back({form, Source(factor, reach), term.taps, term.spacing, (term.start + term.taps) & 1, weights});
    return form == kEntries || form == kEvenEntries ? 0 : term.taps * (form == kUp ? lanes_ : block_);
  }

  // The blocks of a sum before, within and after those that need no slot for an input or an output.
  std::array<Range, 3> Segments(Index target) const {
    const State& state = states_[target];
    const auto direct = [&](Index k) {
      const Range block{k, k + block_};
      for (const Term& term : variables_[target].terms) {
        for (Index factor : {term.rows, term.columns}) {
          if (factor >= 0 && factor < inputs_ && !Whole(factor).holds(Reach(term, factor, block))) return false;
        }
      }
      return variables_[target].buffer < 0 || state.owned.holds(block);
    };
    Range middle = state.blocks;
    while (!middle.empty() && !direct(middle.low)) middle.low += block_;
    while (!middle.empty() && !direct(middle.high - block_)) middle.high -= block_;
    return {Range{state.blocks.low, middle.low}, middle, Range{middle.high, state.blocks.high}};
  }

  void AddSum(Index target) {
    const Variable& variable = variables_[target];
    State& state = states_[target];
    state.place = TakeSlot(state.blocks.joined(state.read), state.blocks.low);
    const Place output{variable.buffer, 0};
    const std::array<Range, 3> segments = Segments(target);
    for (const Range& range : segments) {
      if (range.empty()) continue;
      Step step{kSum, range.size() / block_, state.place + range.low};
      step.readings.low = readings.size();
      // The terms that read up come first, since a block interleaves their sums before it adds the others.
      Index each = 0;
      for (bool up : {true, false}) {
        for (const Term& term : variable.terms) {
          if ((FormOf(term) == kUp) == up) each += AddReading(target, term, range);
        }
      }
      step.readings.high = readings.size();
      step.each = reused_ ? each : 0;
      step.packed = std::exchange(packed, packed + (reused_ ? step.count * each : each));
      const bool direct = variable.buffer >= 0 && &range == &segments[1];
      if (direct) (variable.last_reader < 0 ? step.to : step.also) = output + range.low;
      Finish(step);
      if (!direct) Copy(state.place, output, range.within(state.owned));
    }
    ClearBeyond(target, state.place, state.needed);
    if (variable.last_reader < 0) Release(state.place);
  }

  void AddGradient(Index target) {
    const Variable& variable = variables_[target];
    if (states_[target].owned.empty()) return;
    totals.push_back({variable.buffer, variable.taps, packed, states_[target].owned});
    for (const Range& range : Segments(target)) {
      if (range.empty()) continue;
      for (const Term& term : variable.terms) {
        AddReading(target, term, range);
        const Range own{Index(readings.size()) - 1, Index(readings.size())};
        Finish({kGradient, range.size() / block_, {}, Source(term.rows, range), {}, own, packed});
      }
      packed += range.size() * variable.taps;
    }
  }

  const std::vector<Variable>& variables_;
  const Index inputs_, buffers_, lanes_, block_;
  const bool reused_;
  std::vector<State> states_;
  std::vector<Index> free_;
  std::vector<Place> borrowed_;
};

}  // namespace jaxbsw
