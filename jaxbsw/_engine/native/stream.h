// The order of the work on a tile, for signals whose series lie side by side. A position is then a *line* of entries.
//
// The tile is walked in rounds. Each takes the outputs a few lines further, and every other piece as far as that needs.
// A piece keeps only the lines that will be read again, in a ring, so that they stay in the cache.
#pragma once

#include "needs.h"

namespace jaxbsw {

// Some lines of a piece.
struct Stage {
  Index piece;
  Range lines;
};

// Line k of a piece is line `first + k % size` of the scratch space. The size is a power of two, or 0 if none reads it.
struct Ring {
  Index first = 0, size = 0;
};

class Stream {
 public:
  const Program& program;
  Needs needs;
  std::vector<Stage> stages;
  std::vector<Ring> rings;  // for each piece
  Index lines;              // in all rings

  // A round takes the longest piece about `stride` lines further.
  Stream(const Program& program, Index stride) : program(program), needs(program, 1), stride_(stride) {}

  void Prepare(Index tile, Index tiles) {
    needs.Find(tile, tiles);
    stages.clear(), rings.assign(needs.pieces.size(), Ring{}), latest_.clear();
    Index longest = 0;
    for (const Piece& piece : needs.pieces) {
      latest_.push_back({piece.wanted.low, piece.wanted.low});
      longest = std::max(longest, piece.wanted.size());
    }
    const Index rounds = (longest + stride_ - 1) / stride_;
    for (Index round = 1; round <= rounds; ++round) AddRound(round, rounds);
    lines = 0;
    for (Ring& ring : rings) ring.first = lines, lines += ring.size;
  }

 private:
  void AddRound(Index round, Index rounds) {
    const Index count = needs.pieces.size();
    for (Range& own : latest_) own.low = own.high;
    oldest_.assign(count, INT64_MAX);
    for (Index number = 0; number < count; ++number) {
      const Piece& piece = needs.pieces[number];
      Range& own = latest_[number];
      if (!piece.owned.empty()) own.high = std::max(own.high, piece.owned.low + piece.owned.size() * round / rounds);
      for (Index i = piece.uses.low; i < piece.uses.high; ++i) AskFactors(needs.uses[i], own, piece.wanted.high);
      if (piece.last_reader < 0) continue;
      const Index kept = own.high - std::min(oldest_[number], own.high - 1);
      while (rings[number].size < kept) rings[number].size = std::max<Index>(2 * rings[number].size, 1);
    }
    for (Index number = count - 1; number >= 0; --number) {
      if (!latest_[number].empty()) stages.push_back({number, latest_[number]});
    }
  }

  // For the lines of this round, and for those up to the `end`.
  void AskFactors(const Use& use, Range now, Index end) {
    for (int side : {kOfRows, kOfColumns}) {
      const Index source = use.pieces[side];
      if (source < 0) continue;
      const auto reach = [&](Range lines) {
        return Reach(*use.term, side, lines.within(use.blocks)).within(needs.pieces[source].wanted);
      };
      if (const Range read = reach(now); !read.empty())
        latest_[source].high = std::max(latest_[source].high, read.high);
      if (const Range read = reach({now.low, end}); !read.empty())
        oldest_[source] = std::min(oldest_[source], read.low);
    }
  }

  const Index stride_;
  // For each piece: the lines of the latest round, and the first line that is still to be read.
  std::vector<Range> latest_;
  std::vector<Index> oldest_;
};

}  // namespace jaxbsw
