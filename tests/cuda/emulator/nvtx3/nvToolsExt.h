// Stands in for NVTX's ranges, which must nest within a thread.
#pragma once

int nvtxRangePushA(const char* name);
int nvtxRangePop();
