// Choose an instruction set at run time.
#pragma once

#include <string>
#include <vector>

#include "runtime/step.h"

namespace tabconv {

// The kernels that this processor can run, fastest first.
const std::vector<const Kernels*>& supported_kernels();

// The fastest for an empty name.
const Kernels& kernels_named(const std::string& name);

}  // namespace tabconv
