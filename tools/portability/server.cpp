// Runs the core's kernels for a Python process of another architecture, over standard input and output.
//
// It first prints whether it has OpenMP, and its instruction sets. A request is the line
// `KERNEL TYPE THREADS COUNT`, then COUNT arguments: `NAME integer I`, `NAME number HEX`, or `NAME buffer
// BYTES` followed by those bytes. The reply is `ok` and every buffer in order, or one line with an error.
#include <cstdlib>
#include <exception>
#include <iostream>
#include <list>

#include "runtime.h"

namespace {

using Buffers = std::list<std::vector<char>>;

void read_argument(greedy::Call& call, Buffers& buffers) {
  std::string name, kind, value;
  std::cin >> name >> kind >> value;
  std::cin.ignore();
  if (kind == "number") return call.add_number(name, std::strtod(value.c_str(), nullptr));
  if (kind == "integer") return call.add_integer(name, std::stoll(value));
  std::vector<char>& buffer = buffers.emplace_back(std::stoull(value));
  std::cin.read(buffer.data(), buffer.size());
  call.add_integer(name, reinterpret_cast<greedy::Index>(buffer.data()));
}

}  // namespace

int main() {
  std::ios::sync_with_stdio(false);
  const std::vector<std::string> instruction_sets = greedy::instruction_sets();
  std::cout << greedy::uses_openmp();
  for (const std::string& name : instruction_sets) std::cout << ' ' << name;
  std::cout << std::endl;

  std::string kernel, type;
  for (int threads, count; std::cin >> kernel >> type >> threads >> count; std::cout.flush()) {
    greedy::Call call;
    call.threads = threads;
    Buffers buffers;
    for (int i = 0; i < count; ++i) read_argument(call, buffers);
    try {
      greedy::run(instruction_sets.front(), kernel, type, call);
      std::cout << "ok\n";
      for (const std::vector<char>& buffer : buffers) std::cout.write(buffer.data(), buffer.size());
    } catch (const std::exception& error) {
      std::cout << error.what() << '\n';
    }
  }
}
