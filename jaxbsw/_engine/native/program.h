// One pass of a plan, and the checks that it fits its buffers. _engine/plans/native.py writes it, and
// _engine/plans/plan.py says what it means.
#pragma once

#include <algorithm>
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
};

// A signal has the shape (groups, rows, positions, inner), and each of the groups has its own weights. The series are
// cut into `parts`, and the positions into `tiles`. A task is one part of one tile in one group.
struct Counts {
  Index groups, rows, inner, parts, tiles;
};

// Where a buffer begins, among the arrays of a call.
struct Home {
  Index array, entry;
};

// The variables after the inputs are summed in their order. There is a home for each buffer.
struct Program {
  Index inputs;
  std::vector<Variable> variables;
  std::vector<Home> homes;
};

class Reader {
 public:
  Reader(const Index* words, Index count) : next_(words), end_(words + count) {}

  // `entries` has the number of entries in each array: the `operands`, and then the results. The last operand holds
  // all the inputs from its own on. It returns false unless each array has the size of what it holds.
  bool Read(const std::vector<Index>& entries, Index operands, Counts counts, Program& program) {
    Require(counts.groups >= 0 && counts.groups <= kLargest && counts.rows >= 0 && counts.inner >= 1 && operands >= 1);
    Require(counts.parts >= 1 && counts.parts <= kMost && counts.tiles >= 1 && counts.tiles <= kLargest);
    Index series = 0;
    Require(!__builtin_mul_overflow(counts.rows, counts.inner, &series));
    const Index inputs = program.inputs = Take(operands, end_ - next_);
    if (!ok_) return false;
    auto& variables = program.variables;
    variables.resize(inputs + Take(1, end_ - next_));
    for (Variable& variable : variables) variable.taps = Take(0, kMost), variable.size = Take(1, kLargest);
    std::vector<Index> filled(entries.size());
    for (Index buffer = 0; buffer < inputs + Index(entries.size()) - operands; ++buffer) {
      Variable& variable = variables[buffer < inputs ? buffer : Take(inputs, variables.size() - 1)];
      const Index array = buffer < inputs ? std::min(buffer, operands - 1) : buffer - inputs + operands;
      const Index rows = !variable.taps ? series : (buffer < inputs ? 1 : counts.parts) * variable.taps;
      program.homes.push_back({array, filled[array]});
      Index size = 0;
      Require(variable.buffer < 0 && !__builtin_mul_overflow(counts.groups * variable.size, rows, &size));
      Require(!__builtin_add_overflow(filled[array], size, &filled[array]));
      variable.buffer = buffer;
    }
    Require(filled == entries);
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
