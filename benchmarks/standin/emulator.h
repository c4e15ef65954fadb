// What a kernel that `ptx.py` has translated needs at run time. It defines THREADS and REGISTERS first.
#include <math.h>
#include <stdint.h>
#include <string.h>

typedef uint64_t u64;
typedef int64_t s64;
typedef uint32_t u32;
typedef int32_t s32;
typedef uint16_t u16;
typedef int16_t s16;
typedef uint8_t u8;
typedef int8_t s8;
typedef float f32;
typedef double f64;
typedef union { u64 u64; s64 s64; u32 u32; s32 s32; u16 u16; s16 s16; u8 u8; s8 s8; f32 f32; f64 f64; } Register;

#define EACH_THREAD for (int t = 0; t < THREADS; t++)
#define SITES 4096  // the most instructions that access global memory
#define SHARED_BYTES (1 << 17)

enum { OUTSIDE, RACE, DIVERGENT, MISALIGNED };
long faults[4], visits[1024], requests, sectors;

static Register R[REGISTERS][THREADS], passed[16][THREADS];
static u64 last_sector[SITES];

// A tensor's memory, with a mark for each of its sectors: 1 if it has been read, and 2 if written.
typedef struct { u64 start, end; u8 *marks; } Range;
static Range *ranges, *recents[SITES];  // an instruction mostly stays within one tensor

static __attribute__((noinline)) void *global(u64 at, int size, int mark, int site, int t) {
  static Register nowhere[4];
  Range *recent = recents[site];
  if (at & (size - 1)) faults[MISALIGNED]++;
  if (at < recent->start || at + size > recent->end) {
    Range *range = ranges;
    while (range->start && (at < range->start || at + size > range->end)) range++;
    if (!range->start) return faults[OUTSIDE]++, nowhere;
    recents[site] = recent = range;
  }
  if (recent->marks) {
    recent->marks[at / 32 - recent->start / 32] |= mark;
    requests += t % 32 == 0;
    sectors += t % 32 == 0 || at / 32 != last_sector[site];
    last_sector[site] = at / 32;
  }
  return (void *)at;
}

// Between two barriers, a word that one warp writes may be touched by no other, unless to write the same.
static char memory[SHARED_BYTES] __attribute__((aligned(16)));
static struct { u32 epoch, writers, readers; } words[SHARED_BYTES];
static u32 epoch;

static __attribute__((noinline)) void *shared(u32 at, int size, int t, const void *written) {
  u32 warp = 1u << t / 32;
  at %= SHARED_BYTES;
  if (words[at].epoch != epoch) words[at].epoch = epoch, words[at].writers = words[at].readers = 0;
  int same = written && words[at].writers && !words[at].readers && !memcmp(memory + at, written, size);
  if (!same && (words[at].writers | (written ? words[at].readers : 0)) & ~warp) faults[RACE]++;
  *(written ? &words[at].writers : &words[at].readers) |= warp;
  return memory + at;
}

static inline s64 saturated(f64 x, f64 most) { return x != x ? 0 : x >= most ? (s64)(most - 1024) | 1023 : x < -most ? -most : x; }

static void block(const u64 *parameters, u32 program);

void launch(const u64 *parameters, Range *tensors, u32 programs, u32 shared_bytes) {
  ranges = tensors;
  for (int site = 0; site < SITES; site++) recents[site] = tensors;
  for (u32 program = 0; program < programs; program++) {
    epoch++;
    memset(memory, 0xff, shared_bytes);
    block(parameters, program);
  }
}
