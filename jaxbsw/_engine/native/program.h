// One pass of a plan, and the checks that it fits its buffers. _engine/plans/native.py writes it, and _engine/plans/plan.py
// says what it means.
#pragma once

#include <cstdint>
#include <vector>

namespace jaxbsw {

using Index = std::int64_t;

constexpr Index kResult = -1, kOnes = -2;

struct Term {
  Index weights, rows, columns, taps, start, stride, spacing, sign, masks;
};

// A signal has no taps. The `buffer` of an input or an output is its place among those; others have none.
struct Variable {
  Index taps, size, buffer = -1;
  std::vector<Term> terms;
  Index last_reader = -1;
};

// Each of the `groups` has its own weights, and so many `rows`. The rows are cut into `parts`, and the positions into
// `tiles`. A task is one part of one tile in one group.
struct Counts {
  Index groups, rows, parts, tiles;
};

// The variables after the inputs are summed in their order.
struct Program {
  Index inputs;
  std::vector<Variable> variables;
};

class Reader {
 public:
  Reader(const Index* words, Index count) : next_(words), end_(words + count) {}

  // `entries` has the number of entries in each buffer. It returns false unless each has room for what it holds.
  bool Read(const std::vector<Index>& entries, Index inputs, Counts counts, Program& program) {
    Require(counts.groups >= 0 && counts.groups <= kLargest && counts.rows >= 0);
    Require(counts.parts >= 1 && counts.parts <= kMost && counts.tiles >= 1 && counts.tiles <= kLargest);
    if (!ok_) return false;
    auto& variables = program.variables;
    program.inputs = inputs;
    variables.resize(inputs + Take(1, end_ - next_));
    for (Variable& variable : variables) variable.taps = Take(0, kMost), variable.size = Take(1, kLargest);
    for (Index buffer = 0; buffer < Index(entries.size()); ++buffer) {
      Variable& variable = variables[buffer < inputs ? buffer : Take(inputs, variables.size() - 1)];
      const Index rows = !variable.taps ? counts.rows : (buffer < inputs ? 1 : counts.parts) * variable.taps;
      Index expected = 0;
      Require(!__builtin_mul_overflow(counts.groups * variable.size, rows, &expected));
      Require(variable.buffer < 0 && entries[buffer] == expected);
      variable.buffer = buffer;
    }
    for (Index target = inputs; target < Index(variables.size()) && ok_; ++target) {
      Require(!variables[target].taps || variables[target].buffer >= 0);
      variables[target].terms.resize(Take(1, end_ - next_));
      for (Term& term : variables[target].terms) ReadTerm(program, target, term);
    }
    return ok_ && next_ == end_;
  }

 private:
  static constexpr Index kLargest = INT32_MAX, kMost = 1 << 16;

  void ReadTerm(Program& program, Index target, Term& term) {
    term = {Take(kOnes, program.inputs - 1),
            Take(kResult, target - 1),
            Take(kResult, target - 1),
            Take(1, kMost),
            Take(-kLargest, kLargest),
            Take(1, 2),
            Take(1, kLargest),
            Take(-1, 1),
            Take(0, 1)};
    const auto variable = [&](Index number) -> Variable& { return program.variables[number < 0 ? target : number]; };
    Require((term.weights == kResult) + (term.rows == kResult) + (term.columns == kResult) == 1);
    Require(term.rows != term.columns);
    Require(!variable(term.rows).taps && !variable(term.columns).taps && (term.stride == 1 || term.spacing == 1));
    if (term.weights != kOnes) {
      Require(variable(term.weights).taps == term.taps && variable(term.weights).size == variable(term.rows).size);
    }
    for (Index factor : {term.rows, term.columns}) {
      if (factor >= 0) program.variables[factor].last_reader = target;
    }
  }

  bool Require(bool condition) { return ok_ = ok_ && condition; }

  Index Take(Index low, Index high) {
    if (!Require(next_ < end_ && *next_ >= low && *next_ <= high)) return low;
    return *next_++;
  }

  const Index *next_, *end_;
  bool ok_ = true;
};

}  // namespace jaxbsw
