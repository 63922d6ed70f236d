// Which positions of each sum one tile must work out.
//
// A tile owns an equal share of the positions of every output. A sum is worked out wherever the tile owns it or a later
// sum needs it. On a circle, that may be at both of its ends, so a sum has *pieces*. A term is left out where it would
// read only zeros, as those that wrap around a circle do nearly everywhere.
#pragma once

#include <algorithm>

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
  bool holds(Index position) const { return low <= position && position < high; }
  bool holds(Range other) const { return low <= other.low && other.high <= high; }
  Range within(Range other) const { return {std::max(low, other.low), std::min(high, other.high)}; }
  Range joined(Range other) const {
    if (empty() || other.empty()) return empty() ? other : *this;
    return {std::min(low, other.low), std::max(high, other.high)};
  }
};

enum Side { kOfRows, kOfColumns };

inline Index Factor(const Term& term, int side) { return side == kOfRows ? term.rows : term.columns; }

// The entries of one side that meet these entries of the other.
inline Range Meeting(const Term& term, int side, Range range) {
  if (range.empty()) return {};
  const Index span = term.spacing * (term.taps - 1);
  if (side == kOfColumns) return {term.stride * range.low + term.start, term.stride * range.high + term.start + span};
  const Index low = range.low - term.start - span, high = range.high - term.start;
  return term.stride == 1 ? Range{low, high} : Range{Ceiling(low, 2) / 2, Ceiling(high, 2) / 2};
}

// The entries of a factor that a term reads for these positions of its result.
inline Range Reach(const Term& term, int side, Range range) {
  return term.weights == kResult && side == kOfRows ? range : Meeting(term, side, range);
}

// A term, and the blocks of a piece to which it adds something. It reads a piece on each side, unless that side is an
// input or the result.
struct Use {
  const Term* term;
  Range blocks;
  Index pieces[2] = {-1, -1};
};

struct Piece {
  Index variable;
  // What the tile owns, what later sums need beyond the ends too, and what is worked out for those two.
  Range owned, needed, wanted;
  // The blocks that give that, and all that later blocks read, also for lanes that nothing needs.
  Range blocks, read;
  Range uses;
  Index last_reader = -1;
};

class Needs {
 public:
  // A piece comes before those that it reads, so they are worked out from the last to the first.
  std::vector<Piece> pieces;
  std::vector<Use> uses;

  // Positions are worked out in blocks, whose size is a power of two.
  Needs(const Program& program, Index block) : program_(program), block_(block), requests_(program.variables.size()) {}

  Range Whole(Index variable) const { return {0, program_.variables[variable].size}; }

  void Find(Index tile, Index tiles) {
    pieces.clear(), uses.clear();
    for (std::vector<Request>& requests : requests_) requests.clear();
    for (Index target = program_.variables.size() - 1; target >= program_.inputs; --target) {
      if (program_.variables[target].buffer >= 0) {
        const auto border = [&](Index i) { return Ceiling(Whole(target).high * i / tiles, block_); };
        const Range owned = Range{border(tile), border(tile + 1)}.within(Whole(target));
        if (!owned.empty()) requests_[target].push_back({owned});
      }
      const Index first = pieces.size();
      GatherPieces(target);
      for (Index piece = first; piece < Index(pieces.size()); ++piece) AddUses(piece);
    }
  }

 private:
  // Needs that lie closer than this share a piece.
  static constexpr Index kGap = 64;

  // That of a `use` by a `reader`, or with neither that for the tile's own share.
  struct Request {
    Range needed, read = {};
    Index reader = -1, use = -1;
    int side = 0;
  };

  void GatherPieces(Index target) {
    std::vector<Request>& requests = requests_[target];
    std::sort(requests.begin(), requests.end(), [](auto& a, auto& b) { return a.needed.low < b.needed.low; });
    for (const Request& request : requests) {
      const bool is_first = &request == &requests[0];
      if (is_first || request.needed.low > pieces.back().wanted.high + kGap) pieces.push_back({target});
      Piece& piece = pieces.back();
      piece.wanted = piece.wanted.joined(request.needed.within(Whole(target)));
      if (request.reader < 0) {
        piece.owned = request.needed;
        continue;
      }
      piece.needed = piece.needed.joined(request.needed);
      piece.read = piece.read.joined(request.read);
      if (piece.last_reader < 0 || request.reader < piece.last_reader) piece.last_reader = request.reader;
      uses[request.use].pieces[request.side] = pieces.size() - 1;
    }
  }

  // The positions of a result for which a term meets any entry of its signal.
  Range Active(const Term& term) const {
    if (term.columns == kResult) return Meeting(term, kOfColumns, Whole(term.rows));
    return Meeting(term, kOfRows, Whole(term.columns));
  }

  void AddUses(Index number) {
    Piece& piece = pieces[number];
    // Aligned blocks suit the borders of an output. Any other piece can begin where it is needed.
    const Index low = Floor(piece.wanted.low, piece.owned.empty() ? std::min<Index>(block_, 2) : block_);
    const auto blocks_of = [&](Range range) {
      return Range{low + Floor(range.low - low, block_), low + Ceiling(range.high - low, block_)};
    };
    piece.blocks = blocks_of(piece.wanted);
    piece.uses.low = uses.size();
    for (const Term& term : program_.variables[piece.variable].terms) {
      const Range active = Active(term).within(piece.wanted);
      const int signal = term.columns == kResult ? kOfRows : kOfColumns;
      if (Reach(term, signal, active).within(Whole(Factor(term, signal))).empty()) continue;
      const Range blocks = blocks_of(active);
      for (int side : {kOfRows, kOfColumns}) {
        if (Factor(term, side) < program_.inputs) continue;
        const Range needed = Reach(term, side, blocks.within(piece.wanted)), read = Reach(term, side, blocks);
        requests_[Factor(term, side)].push_back({needed, read, number, Index(uses.size()), side});
      }
      uses.push_back({&term, blocks});
    }
    piece.uses.high = uses.size();
  }

  const Program& program_;
  const Index block_;
  std::vector<std::vector<Request>> requests_;  // for each variable
};

}  // namespace jaxbsw
