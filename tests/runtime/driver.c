// Stands in for NVIDIA's driver, behind the real cuda-bindings. A launch runs the host's build of
// the kernel, for the lanes that the threads of its grid would have taken.
#include <stdint.h>
#include <string.h>

typedef void (*Kernel)(const int64_t*);
enum { INVALID_VALUE = 1, OUT_OF_MEMORY = 2, INVALID_IMAGE = 200, INVALID_CONTEXT = 201, NOT_FOUND = 500, TIMEOUT = 702 };

// The test sets these: the next module's kernel, how many launches find no memory, and the launch
// from which the card has failed.
Kernel next_kernel;
int refusals, failing = INT32_MAX, launches, unfinished;
static __thread int contexts;

static int cuInit(unsigned flags) { return flags ? INVALID_VALUE : 0; }
static int cuDeviceGet(int* device, int ordinal) { return *device = 7, ordinal ? INVALID_VALUE : 0; }

static int cuDeviceGetAttribute(int* value, int attribute, int device) {
  // A card of the H100's kind, with one multiprocessor.
  *value = attribute == 75 ? 9 : attribute == 76 ? 0 : attribute == 16 ? 1 : -1;
  return device != 7 || *value < 0 ? INVALID_VALUE : 0;
}

static int cuDevicePrimaryCtxRetain(void** context, int device) { return *context = &launches, device != 7; }
static int cuCtxPushCurrent(void* context) { return contexts++, context == &launches ? 0 : INVALID_CONTEXT; }
static int cuCtxPopCurrent(void** context) { return contexts-- ? 0 : INVALID_CONTEXT; }

static int cuModuleLoadData(void** module, const void* image) {
  *module = next_kernel;
  return !contexts ? INVALID_CONTEXT : memcmp(image, "\177ELF", 4) ? INVALID_IMAGE : 0;
}

static int cuModuleGetFunction(void** function, void* module, const char* name) {
  return *function = module, strcmp(name, "run") ? NOT_FOUND : 0;
}

static int cuLaunchKernel(Kernel kernel, unsigned blocks, unsigned y, unsigned z, unsigned threads,
                          unsigned ty, unsigned tz, unsigned shared, void* stream, void** given, void** extra) {
  if (!contexts) return INVALID_CONTEXT;
  if (refusals > 0) return refusals--, OUT_OF_MEMORY;
  int64_t *words = given[0], last = words[1], reach = words[0] + (int64_t)blocks * threads;
  if (y * z * ty * tz != 1 || threads > 1024 || !blocks || extra) return INVALID_VALUE;
  if (reach < last) words[1] = reach;
  kernel(words);
  words[1] = last;
  __sync_fetch_and_add(&launches, 1);
  __sync_fetch_and_add(&unfinished, 1);
  return 0;
}

static int cuStreamSynchronize(void* stream) { return __sync_fetch_and_sub(&unfinished, 1), launches >= failing ? TIMEOUT : 0; }

#define OFFER(function) if (!strcmp(name, #function)) *address = function;
int cuGetProcAddress_v2(const char* name, void** address, int version, uint64_t flags, int* status) {
  *address = 0;
  OFFER(cuInit) OFFER(cuDeviceGet) OFFER(cuDeviceGetAttribute) OFFER(cuDevicePrimaryCtxRetain)
  OFFER(cuCtxPushCurrent) OFFER(cuCtxPopCurrent) OFFER(cuModuleLoadData) OFFER(cuModuleGetFunction)
  OFFER(cuLaunchKernel) OFFER(cuStreamSynchronize)
  if (status) *status = !*address;
  return 0;
}
