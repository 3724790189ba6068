// What a file in ops/ is written with. registry.h describes its two halves.
#pragma once

#ifdef TABCONV_KERNELS
#include "kernels/amx_products.h"
#include "kernels/list_sums.h"
#include "kernels/patches.h"
#else
#include "graph/costs.h"
#include "graph/encoding.h"
#include "graph/table.h"
#endif
