// Turn a program into the steps for one tile. All that concerns ends and bounds is settled here, once for the whole
// batch, so that the loops of engine.h test nothing.
//
// The pieces that the tile needs are worked out in blocks of two vectors. They read inputs and write outputs where they
// are. Only blocks that would cross an end go through *slots*: local arrays that also hold what later sums read.
#pragma once

#include <utility>

#include "needs.h"

namespace jaxbsw {

// An entry in the first row of an array. The arrays are the program's buffers, and then the slots.
struct Place {
  Index array = -1, entry = 0;
  Place operator+(Index more) const { return {array, entry + more}; }
};

// How a term reads its signal for position k, if tap t is the t-th that it meets:
//   plain, mask    entry k + spacing t
//   down           entry 2 k + t
//   up             entry k / 2 + (t + lead) / 2, for the odd k and the even k in turn
//   entries        as plain, even entries as down, and spread entries as up, for one tap without weights
enum Form { kPlain, kMask, kDown, kUp, kEntries, kEvenEntries, kSpreadEntries };

inline bool HasWeights(Form form) { return form < kEntries; }

inline bool GoesUp(Form form) { return form == kUp || form == kSpreadEntries; }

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
        reused_(reused),
        needs_(program, block_) {}

  void Prepare(Index tile, Index tiles) {
    steps.clear(), readings.clear(), totals.clear(), free_.clear(), borrowed_.clear();
    packed = slots = pitch = 0;
    needs_.Find(tile, tiles);
    places_.assign(needs_.pieces.size(), Place{});
    for (Index number = needs_.pieces.size() - 1; number >= 0; --number) {
      const Piece& piece = needs_.pieces[number];
      variables_[piece.variable].taps ? AddGradient(piece) : AddSum(piece, places_[number]);
      for (Index i = piece.uses.low; i < piece.uses.high; ++i) {
        for (Index read : needs_.uses[i].pieces) {
          if (read >= 0 && needs_.pieces[read].last_reader == number) Release(std::exchange(places_[read], {}));
        }
      }
    }
    // An odd number of cache lines keeps the rows off each other's sets.
    pitch = Ceiling(pitch, 32) + 16;
  }

 private:
  // Blocks that have the same terms. If they are `direct`, they need no slot for an input or an output.
  struct Segment {
    Range range;
    bool direct;
  };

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

  // The entries that blocks may load for these positions. Neighbouring taps take whole vectors.
  Range Loaded(const Term& term, int side, Range positions) const {
    const Range reach = Reach(term, side, positions);
    const bool shifted = term.weights != kResult && term.spacing == 1 && FormOf(term) == kPlain;
    return shifted ? Range{reach.low, reach.low + positions.size() + Ceiling(term.taps, lanes_)} : reach;
  }

  // Where a term reads one side for these positions: where that is, or for the end of an input, in a copy with zeros
  // beyond it.
  Place Source(const Use& use, int side, Range positions) {
    const Index variable = Factor(*use.term, side);
    const Range range = Loaded(*use.term, side, positions), whole = needs_.Whole(variable);
    if (variable >= inputs_) return places_[use.pieces[side]] + range.low;
    const Place input{variables_[variable].buffer, 0};
    if (whole.holds(range)) return input + range.low;
    const Place place = TakeSlot(range, range.low);
    borrowed_.push_back(place);
    ClearBeyond(variable, place, range);
    Copy(input, place, range.within(whole));
    return place + range.low;
  }

  void Finish(const Step& step) {
    steps.push_back(step);
    for (Place place : borrowed_) Release(place);
    borrowed_.clear();
  }

  static Form FormOf(const Term& term) {
    const bool unweighted = term.weights == kOnes && term.sign > 0;
    if (term.columns == kResult && term.stride == 2) return unweighted ? kSpreadEntries : kUp;
    if (unweighted) return term.stride == 1 ? kEntries : kEvenEntries;
    return term.stride == 2 ? kDown : term.masks ? kMask : kPlain;
  }

  // For these positions of `target`. It returns the entries that its weights take in each block.
  Index AddReading(Index target, const Use& use, Range range) {
    const Term& term = *use.term;
    const bool transposed = term.columns == kResult;
    const int side = transposed ? kOfRows : kOfColumns;
    const Index buffer = term.weights < 0 ? -1 : variables_[term.weights].buffer;
    const Index size = variables_[transposed ? term.rows : target].size;
    const Weights weights{buffer, size, transposed ? Reach(term, side, range).low : range.low, term.sign, transposed};
    const Form form = FormOf(term);
    readings.push_back(
        {form, Source(use, side, range), term.taps, term.spacing, (term.start + term.taps) & 1, weights});
    return HasWeights(form) ? term.taps * (form == kUp ? lanes_ : block_) : 0;
  }

  bool IsDirect(const Piece& piece, Index k) const {
    const Range block{k, k + block_};
    for (Index i = piece.uses.low; i < piece.uses.high; ++i) {
      const Use& use = needs_.uses[i];
      for (int side : {kOfRows, kOfColumns}) {
        const Index factor = Factor(*use.term, side);
        const bool is_input = factor >= 0 && factor < inputs_;
        if (is_input && use.blocks.holds(k) && !needs_.Whole(factor).holds(Loaded(*use.term, side, block)))
          return false;
      }
    }
    return piece.owned.empty() || piece.owned.holds(block);
  }

  // A piece is cut where a term begins or ends, and each part before and after its direct blocks.
  const std::vector<Segment>& Segments(const Piece& piece) {
    segments_.clear();
    for (Range part{piece.blocks.low, piece.blocks.low}; part.high < piece.blocks.high;) {
      part = {part.high, piece.blocks.high};
      for (Index i = piece.uses.low; i < piece.uses.high; ++i) {
        for (Index cut : {needs_.uses[i].blocks.low, needs_.uses[i].blocks.high}) {
          if (cut > part.low) part.high = std::min(part.high, cut);
        }
      }
      Range middle = part;
      while (!middle.empty() && !IsDirect(piece, middle.low)) middle.low += block_;
      while (!middle.empty() && !IsDirect(piece, middle.high - block_)) middle.high -= block_;
      for (Segment segment :
           {Segment{{part.low, middle.low}, false}, {middle, true}, {{middle.high, part.high}, false}}) {
        if (!segment.range.empty()) segments_.push_back(segment);
      }
    }
    return segments_;
  }

  // `place` becomes its position 0 in a slot.
  void AddSum(const Piece& piece, Place& place) {
    place = TakeSlot(piece.blocks.joined(piece.read), piece.blocks.low);
    const Place output{variables_[piece.variable].buffer, 0};
    for (const auto& [range, direct] : Segments(piece)) {
      Step step{kSum, range.size() / block_, place + range.low};
      step.readings.low = readings.size();
      // The terms that read up come first, since a block interleaves their sums before it adds the others.
      Index each = 0;
      for (bool up : {true, false}) {
        for (Index i = piece.uses.low; i < piece.uses.high; ++i) {
          const Use& use = needs_.uses[i];
          if (use.blocks.holds(range) && GoesUp(FormOf(*use.term)) == up)
            each += AddReading(piece.variable, use, range);
        }
      }
      step.readings.high = readings.size();
      step.each = reused_ ? each : 0;
      step.packed = std::exchange(packed, packed + (reused_ ? step.count * each : each));
      if (direct && !piece.owned.empty()) (piece.last_reader < 0 ? step.to : step.also) = output + range.low;
      Finish(step);
      if (!direct) Copy(place, output, range.within(piece.owned));
    }
    ClearBeyond(piece.variable, place, piece.needed);
    if (piece.last_reader < 0) Release(place);
  }

  void AddGradient(const Piece& piece) {
    const Variable& variable = variables_[piece.variable];
    totals.push_back({variable.buffer, variable.taps, packed, piece.owned});
    for (const auto& [range, direct] : Segments(piece)) {
      for (Index i = piece.uses.low; i < piece.uses.high; ++i) {
        const Use& use = needs_.uses[i];
        if (!use.blocks.holds(range)) continue;
        AddReading(piece.variable, use, range);
        const Range own{Index(readings.size()) - 1, Index(readings.size())};
        Finish({kGradient, range.size() / block_, {}, Source(use, kOfRows, range), {}, own, packed});
      }
      packed += range.size() * variable.taps;
    }
  }

  const std::vector<Variable>& variables_;
  const Index inputs_, buffers_, lanes_, block_;
  const bool reused_;
  Needs needs_;
  std::vector<Place> places_;  // of position 0 of each piece
  std::vector<Segment> segments_;
  std::vector<Index> free_;
  std::vector<Place> borrowed_;
};

}  // namespace jaxbsw
